"""Train equivariant interatomic potentials and run them in LAMMPS, OpenMM and ASE.

The public names are listed in docs/api.md. Importing this package does not import torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchmlip.errors import MLIPError

if TYPE_CHECKING:
    from torchmlip.deployment.build import deploy, import_mace, import_sevennet
    from torchmlip.deployment.model import load
    from torchmlip.training.run import train

    __version__: str

__all__ = ["MLIPError", "__version__", "deploy", "import_mace", "import_sevennet", "load", "train"]

_HOMES = {
    "deploy": "deployment.build",
    "import_mace": "deployment.build",
    "import_sevennet": "deployment.build",
    "load": "deployment.model",
    "train": "training.run",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name == "nn":
        return importlib.import_module(f"{__name__}.nn")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
