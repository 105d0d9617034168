import os
import shutil
import subprocess
from pathlib import Path

import hypothesis
import pytest
import torch
from helpers import CSRC, NATIVE

from torchbilevel.core import library

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

CPU_ONLY = (
    "tb_variation",
    "tb_interpolate",
    "tb_denoise",
    "tb_sample_spectra",
    "tb_spread_samples",
)

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def threads():
    """Set the number of torch's threads, for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(scope="session")
def scans():
    if "TORCHBILEVEL_SCANS" not in os.environ:
        pytest.skip("TORCHBILEVEL_SCANS does not name the folder of real scans")
    return Path(os.environ["TORCHBILEVEL_SCANS"]).resolve()


@pytest.fixture(scope="session")
def cuda_shim(tmp_path_factory):
    """The CUDA source, built for the CPU and loaded as the real library would be."""
    if not shutil.which("g++"):
        pytest.skip("the CUDA shim needs g++")
    path = tmp_path_factory.mktemp("shim") / "core_cuda.so"
    flags = ["-std=c++17", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-U_FORTIFY_SOURCE"]
    source = ["-x", "c++", CSRC / "cuda/library.cu"]
    subprocess.run(["g++", *flags, "-I", NATIVE, *source, "-o", path], check=True)
    return library.open_library(path)


class Backend:
    def __init__(self, name):
        self.name = name
        self.option = "torch" if name == "torch" else "native"
        self.device = "cuda" if name == "cuda" else "cpu"


@pytest.fixture(params=[*library.INSTRUCTION_SETS, "torch", "cuda-shim", "cuda"])
def backend(request, monkeypatch):
    """Each set of kernels. A new one gets the contract suites by joining this list."""
    name = request.param
    if name in library.INSTRUCTION_SETS:
        if name not in library.instruction_sets():
            pytest.skip(f"this processor has no {name}")
        monkeypatch.setenv("TORCHBILEVEL_ISA", name)
    elif name == "torch":
        monkeypatch.setattr(library, "serves", lambda device: False)
    elif name == "cuda-shim":
        shim, cpu = request.getfixturevalue("cuda_shim"), library.library_for(torch.device("cpu"))
        shim.shim_configure(2, 3, 0)
        for function in CPU_ONLY:
            setattr(shim, function, getattr(cpu, function))
        monkeypatch.setattr(library, "library_for", lambda device: shim)
    elif not torch.cuda.is_available():
        pytest.skip("there is no GPU")
    return Backend(name)
