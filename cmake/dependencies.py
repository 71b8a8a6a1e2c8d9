"""What the build finds in its Python: printed for CMake, and pinned in the wheel's metadata."""

import contextlib
import importlib.metadata
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

OLDEST_TORCH, NEWEST_TORCH = (2, 9), (2, 14)


def torch_version() -> str:
    version = importlib.metadata.version("torch").partition("+")[0]
    if not OLDEST_TORCH <= tuple(int(part) for part in version.split(".")[:2]) <= NEWEST_TORCH:
        sys.exit(f"torchmlip builds against torch 2.9 to 2.14, not {version}.")
    return version


def dynamic_metadata(settings: Mapping[str, Any], project: Mapping[str, Any]) -> dict[str, Any]:
    """Require the torch of the build: its C++ interface changes with every release."""
    return {"dependencies": [f"torch=={torch_version()}"]}


def dynamic_wheel(settings: Mapping[str, Any]) -> dict[str, bool]:
    return {"dependencies": True}


def folder_of(distribution: str, file: str) -> Path:
    files = importlib.metadata.files(distribution) or []
    return Path(next(f for f in files if f.match(file)).locate()).resolve().parent


def main() -> None:
    torch = folder_of("torch", "torch/lib/libc10.so").parent
    found = {"TORCH_VERSION": torch_version(), "TORCH_DIR": torch}
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):  # CMake looks further
        found["NVCC"] = folder_of("nvidia-cuda-nvcc", "bin/nvcc") / "nvcc"
    try:
        year, month, day = importlib.metadata.version("lammps").split(".")[:3]
        found |= {
            "LAMMPS_VERSION": f"{year}{month:0>2}{day:0>2}",
            "LAMMPS_INCLUDE": folder_of("lammps", "include/lammps/pair.h"),
            "MPI_INCLUDE": folder_of("mpich", "include/mpi.h"),
        }
    except importlib.metadata.PackageNotFoundError:
        pass  # CMake says that the plugin is left out
    for name, value in found.items():
        print(f"set(MLIP_{name} [==[{value}]==])")


if __name__ == "__main__":
    main()
