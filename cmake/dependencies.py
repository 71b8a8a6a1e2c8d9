"""What the build finds in its Python: printed for CMake, and required in the wheel's metadata."""

import contextlib
import importlib.metadata
import importlib.util
import os
import runpy
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any


def torch_folders() -> list[Path]:
    """This Python's torch, and those that tools/build_wheel.py adds."""
    spec = importlib.util.find_spec("torch")
    if spec is None or spec.origin is None:
        sys.exit("Building torchmlip with --no-build-isolation needs torch. Install that first.")
    others = filter(None, os.environ.get("TORCHMLIP_OTHER_TORCHES", "").split(os.pathsep))
    return [Path(spec.origin).parent, *map(Path, others)]


def torch_requirement(folders: list[Path]) -> str:
    versions = [runpy.run_path(str(folder / "version.py"))["__version__"] for folder in folders]
    minors = {int(version.split(".")[1]) for version in versions}
    gaps = [f",!=2.{minor}.*" for minor in range(min(minors), max(minors)) if minor not in minors]
    return f"torch>=2.{min(minors)},<2.{max(minors) + 1}{''.join(gaps)}"


def dynamic_metadata(settings: Mapping[str, Any], project: Mapping[str, Any]) -> dict[str, Any]:
    """Require a torch of the build: its C++ interface changes with every minor version."""
    return {"dependencies": [torch_requirement(torch_folders())]}


def dynamic_wheel(settings: Mapping[str, Any]) -> dict[str, bool]:
    return {"dependencies": True}


def folder_of(distribution: str, file: str) -> Path:
    for found in importlib.metadata.files(distribution) or []:
        if found.match(file):
            return Path(found.locate()).resolve().parent
    raise importlib.metadata.PackageNotFoundError(distribution)  # as with conda-forge's LAMMPS


def main() -> None:
    torch, *others = torch_folders()
    found: dict[str, object] = {"TORCH_DIR": torch, "OTHER_TORCHES": ";".join(map(str, others))}
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):  # CMake looks further
        found["NVCC"] = folder_of("nvidia-cuda-nvcc", "bin/nvcc") / "nvcc"
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):  # the plugin is left out
        year, month, day = importlib.metadata.version("lammps").split(".")[:3]
        found |= {
            "LAMMPS_VERSION": f"{year}{month:0>2}{day:0>2}",
            "LAMMPS_INCLUDE": folder_of("lammps", "include/lammps/pair.h"),
            "MPI_INCLUDE": folder_of("mpich", "include/mpi.h"),
        }
    for name, value in found.items():
        print(f"set(MLIP_{name} [==[{value}]==])")


if __name__ == "__main__":
    main()
