"""The C++ and CUDA sources under sanitizers and emulation, and the binding's CUDA side."""

import ctypes
import shutil
import subprocess
from types import SimpleNamespace

import pytest
import torch
from helpers import CSRC, NATIVE, spread

import torchbilevel as tb
from torchbilevel.core import kernels, library

SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
FLAGS = {
    "avx512": ["-DTB_AVX512", "-march=skylake-avx512"],
    "avx2": ["-DTB_AVX2", "-mavx2", "-mfma"],
    "neon": ["-DTB_NEON"],
    "portable": [],
}
SHIM = ["-DCUDA_SHIM", "-U_FORTIFY_SOURCE", "-I", NATIVE, "-x", "c++"]


def exercise(folder, source, flags, cases, compiler="g++", runner=()):
    for tool in (compiler, *runner):
        if not shutil.which(tool):
            pytest.skip(f"{tool} is not installed")
    common = ["-std=c++17", "-O1", "-ffp-contract=off", "-I", CSRC, "-o", folder / "exercise"]
    subprocess.run([compiler, *common, *flags, source, NATIVE / "exercise.cpp"], check=True)
    return subprocess.run(
        [*runner, folder / "exercise", str(cases)], capture_output=True, text=True
    )


@pytest.mark.parametrize("name", library.instruction_sets())
def test_cpu_kernels_are_clean_under_sanitizers(tmp_path, name):
    result = exercise(tmp_path, CSRC / "cpu/library.cpp", FLAGS[name] + SANITIZERS, 42)
    assert result.stdout == "42 cases agree\n", result.stderr


def test_neon_under_emulation(tmp_path):
    flags, tools = [*FLAGS["neon"], "-static"], ("aarch64-linux-gnu-g++", ["qemu-aarch64"])
    assert (
        exercise(tmp_path, CSRC / "cpu/library.cpp", flags, 42, *tools).stdout == "42 cases agree\n"
    )


def test_cuda_kernels_are_clean_under_sanitizers(tmp_path):
    result = exercise(tmp_path, CSRC / "cuda/library.cu", SANITIZERS + SHIM, 12)
    assert result.stdout == "12 cases agree\n", result.stderr


@pytest.mark.parametrize(
    ("file", "removed", "flags", "complaint"),
    [
        ("project.cuh", "__syncthreads();  // the tile is loaded", [], "project is wrong"),
        (
            "backproject.cuh",
            "x < tile.columns && ",
            ["-fsanitize=address"],
            "AddressSanitizer|is wrong",
        ),
    ],
)
def test_the_shim_notices_a_missing_barrier_or_bounds_test(
    tmp_path, file, removed, flags, complaint
):
    broken = shutil.copytree(CSRC, tmp_path / "csrc") / "cuda"
    text = (broken / file).read_text()
    assert text.count(removed) == 1
    (broken / file).write_text(text.replace(removed, ""))
    result = exercise(tmp_path, broken / "library.cu", flags + SHIM, 12)
    assert any(word in result.stdout + result.stderr for word in complaint.split("|"))


@pytest.fixture
def shim(cuda_shim, monkeypatch):
    monkeypatch.setattr(library, "library_for", lambda device: cuda_shim)
    yield cuda_shim
    cuda_shim.shim_configure(2, 3, 0)


def test_cuda_results_depend_on_neither_thread_order_nor_grid(shim):
    geometry = tb.FanBeam(
        spread(70), 150, source_to_axis=99, source_to_detector=150, image_shape=(33, 70)
    )
    projector, x, results = tb.RayProjector(geometry), torch.rand(2, 33, 70), []
    for order, blocks in ((0, 1), (1, 2), (2, 2**30)):
        shim.shim_configure(order, blocks, 0)
        results.append((projector.adjoint(projector(x)), tb.TotalVariation(steps=7).step(x, 0.01)))
    assert all(
        torch.equal(a, b) for result in results for a, b in zip(result, results[0], strict=True)
    )


def test_a_launch_error_becomes_an_exception(shim):
    shim.shim_configure(0, 1, 1)
    with pytest.raises(RuntimeError, match="injected failure"):
        tb.RayProjector(tb.ParallelBeam([0.0], 4))(torch.ones(4, 4))


def test_a_launch_is_on_the_tensors_device_and_current_stream(shim, monkeypatch):
    on_gpu = SimpleNamespace(device=torch.device("cuda:1"), is_cuda=True, element_size=lambda: 4)
    streams = {torch.device("cuda:1"): SimpleNamespace(cuda_stream=2**40 + 8)}
    monkeypatch.setattr(torch.cuda, "current_stream", streams.get)
    arrays = torch.ones(3, 4, 4).unbind()
    kernels._call("tb_variation_steps", on_gpu, (1, 4, 4), True, 1, 0.1, *arrays)
    stream, device, current = (ctypes.c_int64() for _ in range(3))
    shim.shim_last_launch(*map(ctypes.byref, (stream, device, current)))
    assert (stream.value, device.value, current.value) == (2**40 + 8, 1, 0)


def test_an_unusable_driver_is_reported_with_the_remedy(shim):
    shim.shim_configure(0, 1, 1)
    with pytest.raises(library.CoreUnavailableError, match="Update the NVIDIA driver"):
        library.open_library(shim._name)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_an_iteration_on_a_gpu_waits_for_it_at_most_once():
    projector = tb.RayProjector(tb.ParallelBeam(spread(8), 32), backend="native")
    data = tb.LeastSquares(projector, torch.rand(8, 32, device="cuda"))
    x = torch.zeros(32, 32, device="cuda", requires_grad=True)
    optimizer = tb.optim.FIBA([x], 1e-3, 0.1, prior=tb.TotalVariation())
    data(x).backward()
    torch.cuda.set_sync_debug_mode("error")
    try:
        with torch.cuda.stream(torch.cuda.Stream()):
            data(x).backward()
            optimizer.step()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    torch.cuda.synchronize()
    assert x.any()
