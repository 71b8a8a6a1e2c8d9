"""Structures that a model cannot evaluate. This imports no torch."""

from collections.abc import Sequence

from ase import Atoms

from torchmlip import _engine
from torchmlip.errors import MLIPError

OVERLAP = 1e-3  # Å; atoms closer than this are one atom listed twice


def require_known(symbols: Sequence[str], elements: Sequence[str]) -> None:
    if unknown := sorted(set(symbols) - set(elements)):
        raise MLIPError(
            f"The model does not know {', '.join(unknown)}: its elements are "
            f"{', '.join(elements)}. Train on data that has all the elements."
        )


def same_spot(first: int, second: int) -> MLIPError:
    return MLIPError(
        f"Atoms {first} and {second} (counted from 0) are on the same spot. Remove one of them."
    )


def require_apart(atoms: Atoms) -> None:
    try:
        pairs = _engine.pairs_within(atoms.positions, atoms.cell.array, atoms.pbc, OVERLAP)
    except ValueError as error:
        raise MLIPError(str(error)) from None
    if pairs:
        raise same_spot(*pairs[0])
