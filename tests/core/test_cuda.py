"""The CUDA source and its launches, with no GPU: under NVRTC, the shim and sanitizers."""

import concurrent.futures
import ctypes
import inspect
import os
import re
import subprocess
import sys

import pytest
import stand_in_driver
import torch
from helpers import ROOT, cli, cone_beam, spread
from machine_code import float64_in_loops

import torchbilevel as tb
from torchbilevel.core import library
from torchbilevel.core.gpu import compiler, launches, trial

CPU = torch.device("cpu")
KERNELS = re.findall(r"^TB_KERNEL\((\w+), (\w+)Job\)", compiler.source(), re.MULTILINE)


@pytest.fixture
def nvrtc():
    try:
        compiler.version()
    except library.CoreUnavailableError as error:
        pytest.skip(str(error))


def test_nvrtc_compiles_every_kernel_with_no_spill_and_no_float64_in_a_loop(nvrtc):
    code, log = compiler.compiled("sm_86")
    usage = compiler.usage(log)
    assert usage.keys() == {f"{name}_{real}" for name, _ in KERNELS for real in ("float", "double")}
    assert "warning" not in log
    assert [name for name, own in usage.items() if own.spilled] == []
    if (counts := float64_in_loops(code)) is None:
        pytest.skip("there is no disassembler")
    assert counts["project_double"] > 0
    assert [name for name, count in counts.items() if count and name.endswith("float")] == []


def test_the_target_for_each_gpu(nvrtc):
    oldest, *_, newest = compiler.architectures()
    assert [compiler.target_for(n) for n in (oldest, 999)] == [f"sm_{oldest}", f"compute_{newest}"]
    with pytest.raises(library.CoreUnavailableError, match="older CUDA"):
        compiler.target_for(35)
    assert f"sm_{oldest}" in cli("backends", "--compile", "sm_8", fails=True)


@pytest.fixture
def compilations(nvrtc, tmp_path, monkeypatch):
    calls = []
    monkeypatch.setenv("TORCHBILEVEL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(
        compiler, "compiled", lambda t: calls.append(t) or compiler.Compiled(t.encode() * 10**5, "")
    )
    return calls


def test_the_cache_survives_ranks_damage_and_upgrades(compilations, tmp_path, monkeypatch):
    with concurrent.futures.ThreadPoolExecutor(8) as ranks:
        assert set(ranks.map(compiler.cached, ["sm_80"] * 16)) == {b"sm_80" * 10**5}
    (file,) = (tmp_path / "cache").iterdir()
    compilations.clear()
    compiler.cached("sm_80")
    assert compilations == []
    file.write_bytes(file.read_bytes()[:-99])
    assert compiler.cached("sm_80") == b"sm_80" * 10**5
    for changed in ("source", "version"):
        monkeypatch.setattr(compiler, changed, lambda: "newer")
        compiler.cached("sm_80")
    assert len(compilations) == 3


def test_a_cache_that_cannot_be_written_costs_only_time(compilations, tmp_path):
    (tmp_path / "cache").touch()
    assert compiler.cached("sm_80") == compiler.cached("sm_80")
    assert len(compilations) == 2


def test_the_stand_in_has_the_signatures_of_cuda_bindings():
    real = pytest.importorskip("cuda.bindings.driver")
    functions = [name for name in vars(stand_in_driver.Driver) if name.startswith("cu")]
    for name in functions:
        own = list(inspect.signature(getattr(stand_in_driver.Driver, name)).parameters)[1:]
        assert own == list(inspect.signature(getattr(real, name)).parameters)
    used = re.findall(r"\bcu[A-Z]\w+", (ROOT / "torchbilevel/core/gpu/driver.py").read_text())
    assert set(used) == set(functions)


@pytest.mark.skipif(torch.cuda.is_available(), reason="it would launch a kernel that is none")
def test_cuda_bindings_takes_the_types_of_a_launch():
    """They are converted before the driver is looked for, so a wrong one raises another error."""
    real = pytest.importorskip("cuda.bindings.driver")
    arguments = (ctypes.c_void_p * 1)()
    launch = (
        real.CUfunction(0),
        2**31 - 1,
        1,
        1,
        256,
        1,
        1,
        0,
        stand_in_driver.STREAM,
        ctypes.addressof(arguments),
        0,
    )
    for call in (lambda: real.cuLaunchKernel(*launch), lambda: real.cuModuleLoadData(b"code")):
        with pytest.raises(RuntimeError, match=r"(?i)libcuda|driver"):
            call()
    with pytest.raises(TypeError):
        real.cuLaunchKernel(launch[0], "many", *launch[2:])


@pytest.mark.parametrize(("name", "kind"), KERNELS)
def test_python_and_cuda_agree_on_each_arguments_size(driver, name, kind):
    for dtype, real in ((torch.float32, "float"), (torch.float64, "double")):
        assert ctypes.sizeof(launches._job(kind.lower(), dtype)) == driver.size_of(f"{name}_{real}")


def test_results_do_not_depend_on_the_order_of_threads_or_blocks(driver):
    fan = tb.FanBeam(spread(9), 80, source_to_axis=99, source_to_detector=150, image_shape=(33, 70))
    x, volume, results = torch.rand(2, 33, 70), torch.rand(6, 9, 9), []
    for driver.order in range(3):
        R, C = tb.RayProjector(fan), tb.RayProjector(cone_beam(9, 4, rows=6))
        steps = [tb.TotalVariation(steps=7, ndim=n).step(x, 0.01) for n in (2, 3)]
        results.append((R.adjoint(R(x)), C.adjoint(C(volume)), *steps))
    assert all(
        torch.equal(a, b) for other in results for a, b in zip(other, results[0], strict=True)
    )


def test_a_launch_is_in_its_gpus_context_and_on_its_current_stream(driver):
    driver.contexts.append("another GPU's")
    stand_in_driver.kernels_on(driver, 1).variation_steps(torch.ones(4, 4), 2, True, 1, 0.1)
    assert driver.launches == [
        ("variation_steps_float", stand_in_driver.STREAM + 1, ("context", 1))
    ]
    driver.failing = {"launch"}
    with pytest.raises(RuntimeError, match="cuLaunchKernel on cuda:0: launch failure"):
        tb.RayProjector(tb.ParallelBeam([0.0], 4))(torch.ones(4, 4))
    assert driver.contexts == ["another GPU's"]


def without(part):
    def edit(text):
        assert text.count(part) == 1
        return text.replace(part, "")

    return edit


def test_the_trial_passes_and_notices_a_missing_barrier(driver, tmp_path):
    assert trial.mismatch(stand_in_driver.kernels_on(driver), CPU) is None
    broken = stand_in_driver.build(
        tmp_path, ["-O1"], without("__syncthreads();  // the patch is loaded")
    )
    assert "variation_steps" in trial.mismatch(
        stand_in_driver.kernels_on(stand_in_driver.Driver(broken)), CPU
    )


SANITIZED = """
import sys, torch, stand_in_driver
from torchbilevel.core.gpu import trial

torch.cuda.current_stream = stand_in_driver.stream_of
for path in sys.argv[1:]:
    kernels = stand_in_driver.kernels_on(stand_in_driver.Driver(path))
    print(trial.mismatch(kernels, torch.device("cpu")), flush=True)
"""


def test_the_kernels_are_clean_under_sanitizers_which_notice_a_missing_bounds_test(
    cuda_shim, tmp_path
):
    flags = ["-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    (tmp_path / "broken").mkdir()
    good = stand_in_driver.build(tmp_path, flags)
    broken = stand_in_driver.build(tmp_path / "broken", flags[1:], without("x < width && "))
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    changes = {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    result = subprocess.run(
        [sys.executable, "-c", SANITIZED, good, broken],
        env=os.environ | changes,
        cwd=ROOT / "tests/support",
        capture_output=True,
        text=True,
    )
    assert result.stdout == "None\n", result.stderr
    assert "AddressSanitizer: heap-buffer-overflow" in result.stderr
