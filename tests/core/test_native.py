"""The C++ source under sanitizers and emulation."""

import shutil
import subprocess

import pytest
from helpers import CSRC, NATIVE

from torchbilevel.core import library

# Unoptimised, they build in half the time, and see every access.
SANITIZERS = [
    "-O0",
    "-fsanitize=address,undefined,float-cast-overflow",
    "-fno-sanitize-recover=all",
]
FLAGS = {
    "avx512": ["-DTB_AVX512", "-march=skylake-avx512"],
    "avx2": ["-DTB_AVX2", "-mavx2", "-mfma"],
    "neon": ["-DTB_NEON"],
    "portable": [],
}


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


@pytest.mark.skipif("avx512" in library.instruction_sets(), reason="it runs on this processor")
def test_avx512_lane_by_lane(tmp_path):
    flags = ["-DTB_AVX512", "-Wno-psabi", "-I", NATIVE / "avx512"]
    assert exercise(tmp_path, CSRC / "cpu/library.cpp", flags, 42).stdout == "42 cases agree\n"
