"""Builds of the kernels that only the tests use: sanitised, and CUDA in host emulation."""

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


def build(source, library, *flags):
    common = ["-std=c++20", "-O1", "-Wno-psabi", "-fPIC", "-shared"]
    paths = ["-I", REPOSITORY / "cpp", REPOSITORY / "tests/native" / source, "-o", library]
    succeeded(run("g++", *common, *flags, *paths, timeout=2400))
    return library


def load(library):
    add = ctypes.CDLL(str(library_folder() / "libtorchmlip.so")).torchmlip_add_kernel_set
    ctypes.CDLL(str(library)).add_kernel_sets(add)


def sanitized_python(*arguments, **variables):
    """The sanitizer's runtime must be loaded first, and needs that of C++ to follow exceptions."""
    runtimes = [
        succeeded(run("g++", f"-print-file-name={name}")).stdout.strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    variables |= {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    return run(sys.executable, *arguments, cwd=REPOSITORY, env=variables, timeout=2400)
