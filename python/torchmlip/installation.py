"""What is installed: the compiled libraries and the engines. Does not import torch."""

import importlib
import json
from pathlib import Path
from typing import Any

import torchmlip
from torchmlip.errors import MLIPError

ENGINES = {"lammps": "LAMMPS", "openmm": "OpenMM"}  # each module is also the name of an extra


def library_folder() -> Path:
    # An editable install keeps the sources and the libraries in different places.
    for root in torchmlip.__path__:
        if (Path(root) / "lib" / "build.json").exists():
            return Path(root) / "lib"
    raise MLIPError("torchmlip's kernels are not compiled. Install it with 'pip install .'.")


def built_against(package: str) -> str:
    return json.loads((library_folder() / "build.json").read_text())[package]


def operator_libraries(folder: Path) -> dict[str, Path]:
    """By the minor version of torch that each is for, as 2.13, the oldest first."""
    found = {x.stem.removeprefix("libtorchmlip-"): x for x in folder.glob("libtorchmlip-*.so")}
    return {key: found[key] for key in sorted(found, key=lambda key: (len(key), key))}


def operators_for(torch_version: str) -> Path:
    libraries = operator_libraries(library_folder())
    if library := libraries.get(".".join(torch_version.split(".")[:2])):
        return library
    raise MLIPError(
        f"Training and exporting need torch {' or '.join(libraries)}, which this torchmlip was "
        f"built for, and not {torch_version}. Run: pip install 'torch=={[*libraries][-1]}.*'"
    )


def install_command(extra: str) -> str:
    return f'pip install "torchmlip[{extra}]"'


def import_engine(module: str) -> Any:
    """A module of LAMMPS or OpenMM, or an error that says how to get it."""
    extra = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        is_absent = isinstance(error, ModuleNotFoundError) and error.name in (extra, module)
        cause = "is not installed" if is_absent else f"does not import ({error})"
        raise MLIPError(f"{ENGINES[extra]} {cause}. Run: {install_command(extra)}") from None
