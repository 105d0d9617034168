"""What the CUDA kernels take of a GPU, from the compiler's own output. It needs no GPU."""

import importlib.util
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from timing import heading, row

from torchbilevel.core.gpu import compiler

_FLOAT64 = re.compile(r"\b(DADD|DMUL|DFMA|DSETP|DMNMX)\b|F64|64H\b")


def disassembler():
    """The toolkit's, or the one that comes with torch's triton."""
    triton = importlib.util.find_spec("triton")
    beside = triton and Path(triton.origin).parent / "backends/nvidia/bin"
    return shutil.which("nvdisasm") or (beside and shutil.which("nvdisasm", path=beside))


def float64_in_loops(cubin):
    """For each kernel, the float64 instructions between a label and a branch back to it."""
    if not (program := disassembler()):
        return None
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(cubin)
        text = subprocess.check_output([program, "--print-code", file.name], text=True)
    counts = {}
    for name, code in re.findall(
        r"^\.text\.(\w+):(.*?)(?=^//-{5}|\Z)", text, re.MULTILINE | re.DOTALL
    ):
        # What follows a kernel's own end are the compiler's routines, such as its division.
        lines, labels, looped = (
            re.split(r"^\$\S+:", code, flags=re.MULTILINE)[0].splitlines(),
            {},
            set(),
        )
        for number, line in enumerate(lines):
            labels[line.rstrip(":")] = number
            if (jump := re.search(r"BRA.*`\((\S+)\)", line)) and jump[1] in labels:
                looped.update(range(labels[jump[1]], number))
        counts[name] = sum(bool(_FLOAT64.search(lines[number])) for number in looped)
    return counts


def main(target="sm_86"):
    code, log = compiler.compiled(target)
    loops = float64_in_loops(code) or {}
    heading(
        f"The float32 kernels for {target}", "kernel", "registers", "float64 instructions in loops"
    )
    for name, usage in sorted(compiler.usage(log).items()):
        if name.endswith("_float"):
            row(name.removesuffix("_float"), usage.registers, loops.get(name, "no disassembler"))
