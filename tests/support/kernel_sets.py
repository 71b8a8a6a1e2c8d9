"""Builds that only the tests use: the engine and the kernels, sanitised."""

import ctypes
import os
import sys

from torchmlip.installation import library_folder

from support.programs import REPOSITORY, run, succeeded

# LIBRARY:NAME makes tests/ops load that library and run on its kernel set of that name.
REQUESTED = os.environ.get("TORCHMLIP_TEST_KERNELS")
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
# These cut the time to compile to a third.
SANITIZERS += ["-Og", "-fno-sanitize-address-use-after-scope"]
SANITIZERS += ["--param=asan-instrumentation-with-call-threshold=0"]


FLAGS = ["-std=c++20", "-O1", "-Wno-psabi", "-fPIC", "-I", REPOSITORY / "cpp"]


def build(source, library, *flags):
    paths = [REPOSITORY / "tests/native" / source, "-o", library]
    succeeded(run("g++", "-shared", *FLAGS, *flags, *paths, timeout=2400))
    return library


def engine_sources():
    kernels = (REPOSITORY / "cpp/kernels/cpu").glob("*.cpp")
    return [*sorted(kernels), *sorted((REPOSITORY / "cpp/engine").rglob("*.cpp"))]


def compile_sanitized(source, folder):
    """Its one instruction set, `baseline`, is this CPU's best."""
    flags = [*FLAGS, *SANITIZERS, "-fopenmp", "-march=native", "-DMLIP_TARGET=baseline"]
    flags = flags if source.parent.name == "cpu" else flags[:-2]
    output = folder / f"{source.parent.name}-{source.stem}.o"
    succeeded(run("g++", *flags, "-c", source, "-o", output, timeout=2400))
    return output


def link_engine(objects, folder):
    """Once preloaded, it stands in for the installed library of that name."""
    library = folder / "libtorchmlip_engine.so"
    flags = ["-shared", "-fopenmp", SANITIZERS[0], f"-Wl,-soname,{library.name}"]
    succeeded(run("g++", *flags, *objects, "-o", library))
    return library


def load(library):
    add = ctypes.CDLL(str(library_folder() / "libtorchmlip_engine.so")).torchmlip_add_kernel_set
    ctypes.CDLL(str(library)).add_kernel_sets(add)


def sanitized_python(*arguments, engine=None, **variables):
    """The sanitizer's runtime must be loaded first, and needs that of C++ to follow exceptions."""
    runtimes = [
        succeeded(run("g++", f"-print-file-name={name}")).stdout.strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    runtimes += [str(engine)] if engine else []
    variables |= {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    return run(sys.executable, *arguments, cwd=REPOSITORY, env=variables, timeout=2400)
