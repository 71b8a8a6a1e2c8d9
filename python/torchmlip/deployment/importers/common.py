"""What the importers share."""

import hashlib
import pickle
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from torchmlip.data.validity import require_known
from torchmlip.errors import MLIPError
from torchmlip.layers.linear import ElementLinear, EquivariantLinear, Linear

# What a damaged file can raise while it is unpickled, or a strange one while it is interpreted.
DAMAGE = (pickle.UnpicklingError, zipfile.BadZipFile, zlib.error, EOFError, LookupError)
STRANGENESS = (ArithmeticError, AttributeError, RuntimeError, TypeError, ValueError)


class Unsupported(Exception):
    """Its message names a feature of a model that cannot be imported."""


def choose(names: list[str], name: str | None, kind: str, kinds: str) -> int:
    """The place of one of a model's heads or fidelities, which the flag `--kind` names."""
    if name is None and len(names) == 1:
        return 0
    if name not in names:
        problem = f"has several {kinds}" if name is None else f"has no {kind} '{name}'"
        raise MLIPError(f"The model {problem}. Choose one with --{kind}: {', '.join(names)}.")
    return names.index(name)


def kept_elements(wanted: Sequence[str] | None, known: list[str]) -> tuple[list[str], Tensor]:
    """The elements to import, and their places among the file's."""
    elements = list(dict.fromkeys(wanted or known))
    require_known(elements, known)
    return elements, torch.tensor([known.index(element) for element in elements])


def source_of(path: Path) -> dict[str, str]:
    with path.open("rb") as file:
        return {"file": path.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


def assign(layer: nn.Module, matrices: Tensor) -> None:
    """Make `layer` apply these matrices."""
    assert isinstance(layer, Linear | ElementLinear | EquivariantLinear)
    if isinstance(layer, EquivariantLinear):
        matrices = matrices.view(-1, 1, *layer.weight.shape[2:]) / layer.scales[0, ..., None]
    else:
        matrices = matrices / layer.scale
    if matrices.shape != layer.weight.shape:
        raise Unsupported(f"weights of the shape {list(matrices.shape)} in a linear layer")
    layer.weight.copy_(matrices)


def assign_perceptron(layers: nn.Sequential, matrices: list[Tensor]) -> None:
    for layer, matrix in zip(list(layers)[::2], matrices, strict=True):
        assign(layer, matrix)
