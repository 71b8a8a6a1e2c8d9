"""Compile the CUDA kernels for one architecture, and print what each needs of a GPU.

Usage: python cuda_registers.py sm_80
"""

import os
import re
import subprocess
import sys
from pathlib import Path

SOURCES = Path(__file__).absolute().parents[1] / "cpp"
REPORT = re.compile(
    r"Compiling entry function '\S+?\d+([a-z_]+)_kernelI([fd])Lb([01])E.*?"
    r"(\d+) bytes spill stores.*?Used (\d+) registers[^\n]*?(?:(\d+) bytes smem[^\n]*)?$",
    re.DOTALL | re.MULTILINE,
)


def main(architecture: str) -> None:
    flags = ["-std=c++20", f"-arch={architecture}", "-Werror", "all-warnings", "-Xptxas", "-v"]
    files = ["-I", SOURCES, "--cubin", SOURCES / "kernels/cuda/kernels.cu", "-o", os.devnull]
    process = subprocess.run(["nvcc", *flags, *files], capture_output=True, text=True)
    if process.returncode != 0:
        sys.exit(process.stderr)
    for name, precision, dual, spilled, registers, shared in sorted(REPORT.findall(process.stderr)):
        numbers = {"f": "float32", "d": "float64"}[precision] + (" dual" if dual == "1" else "")
        print(f"{name:<22}{numbers:<14}{registers:>4} registers, {spilled} B spilled, ", end="")
        print(f"{shared or 0} B shared")


if __name__ == "__main__":
    main(*sys.argv[1:])
