"""A stand-in for NVIDIA's driver and two GPUs. docs/gpu.md says what it shows, and what not.

A process gets it through `environment`, and the product runs unchanged. These variables steer it:

    STAND_IN_GPUS       the GPUs' generations; by default "80 80"
    STAND_IN_BYTES      their memory
    STAND_IN_BUSY       the number of a GPU that cannot be opened
    STAND_IN_SEED       of the order of blocks, warps and lanes
    STAND_IN_REPORT     at exit, the counts go to this path, followed by a dot and the MPI rank
    STAND_IN_PROFILE    also count each kernel's operations and bytes
    STAND_IN_SKIP       a planted fault: the driver call that is left out
    STAND_IN_EDIT       a planted fault: KERNEL|OLD|NEW changes that kernel's PTX
"""

import collections
import ctypes
import hashlib
import importlib.metadata
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from filelock import FileLock

HERE = Path(__file__).absolute().parent
REPOSITORY = HERE.parents[1]
COMPILER = ["ccache", "g++"] if shutil.which("ccache") else ["g++"]
FLAGS = ["-std=c++20", "-fPIC", "-Wall", "-Wextra", "-Werror", f"-I{REPOSITORY / 'cpp'}"]
# The interpreter must round as written, and wrap as a GPU does.
ARITHMETIC = ["-O3", "-march=native", "-fwrapv", "-ffp-contract=off", "-fno-math-errno"]
ARITHMETIC += ["-fno-strict-aliasing"]


def installed_file(package, pattern):
    return Path(next(x for x in importlib.metadata.files(package) if x.match(pattern)).locate())


def build():
    """The folder with both libraries. It is kept for as long as their sources stay the same."""
    sources = [*sorted(HERE.glob("*.*")), REPOSITORY / "cpp/engine/gpu/driver.h"]
    content = b"".join(path.read_bytes() for path in sources)
    digest = hashlib.sha256(content + importlib.metadata.version("torch").encode()).hexdigest()
    folder = REPOSITORY / "build/stand_in" / digest[:12]
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "lock"):
        if not (folder / "libtorch_cuda.so").exists():
            compile_into(folder)
    return folder


def compile_into(folder):
    torch = installed_file("torch", "torch/lib/libc10.so").parents[1]
    cuda = installed_file("nvidia-cuda-runtime", "include/cuda.h").parent

    def compiled(name):
        flags = ["-O1", "-isystem", torch / "include"] if name == "torch_device" else ARITHMETIC
        output = folder / f"{name}.o"
        command = [*COMPILER, *FLAGS, *flags, "-isystem", cuda, "-c", HERE / f"{name}.cpp"]
        subprocess.run([*command, "-o", output], check=True)
        return output

    def link(name, *inputs):
        command = ["g++", "-shared", f"-Wl,-soname,{name}", *inputs, "-o", folder / name]
        subprocess.run(command, check=True)

    with ThreadPoolExecutor(2) as pool:
        names = ["torch_device", "instructions", "accesses", "driver", "parser", "executor"]
        of_torch, *of_driver = pool.map(compiled, names)
    link("libcuda.so.1", *of_driver)
    libraries = [folder / "libcuda.so.1", torch / "lib/libc10.so", torch / "lib/libtorch_cpu.so"]
    link("libtorch_cuda.so", of_torch, *libraries, f"-Wl,-rpath,{torch / 'lib'}")


def environment(with_torch=False, **variables):
    """What to add to a process's. Without `with_torch`, torch stays a build for the CPU."""
    folder = build()

    def before(name, *paths):
        return os.pathsep.join(map(str, filter(None, [*paths, os.environ.get(name)])))

    added = {"LD_LIBRARY_PATH": before("LD_LIBRARY_PATH", folder)}
    added["PYTHONPATH"] = before("PYTHONPATH", HERE.parent, with_torch and HERE / "site")
    if with_torch:
        added["STAND_IN_TORCH"] = str(folder / "libtorch_cuda.so")
    return added | {f"STAND_IN_{name.upper()}": str(value) for name, value in variables.items()}


def counts_in(text):
    rows = (line.split("\t") for line in text.splitlines())
    return collections.Counter({name: int(value) for name, value in rows})


def report():
    """In a process that has the stand-in: the counts since the last call."""
    function = ctypes.CDLL("libcuda.so.1").stand_in_report
    function.restype = ctypes.c_char_p
    return counts_in(function().decode())


def total(counts, kind):
    """Of `launch`, which includes copies and clears, `sync` or `allocation`."""
    return sum(value for name, value in counts.items() if name.startswith(f"{kind} "))
