"""A structure with its labels."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ase import Atoms

from torchmlip.errors import MLIPError

FIXED = "fixed"  # a column: the atoms that the calculation held in place
KINETIC_STRESS = "stress_has_kinetic_part"  # a flag in `info`
UNWEIGHTED = (1.0, 1.0, 1.0)


class Labels(NamedTuple):
    """Reference values or predictions for one structure; None where there is none."""

    energy: float | None  # eV
    forces: np.ndarray | None  # [atoms, 3], eV/Å; NaN for atoms that the user excludes
    stress: np.ndarray | None  # [3, 3], eV/Å³, positive under tension


@dataclass(frozen=True)
class Frame:
    atoms: Atoms
    labels: Labels
    origin: str  # file and frame number, for messages
    weights: tuple[float, float, float] = UNWEIGHTED  # of the labels, in the loss

    @property
    def config_type(self) -> str:
        found = (value for key, value in self.atoms.info.items() if key.lower() == "config_type")
        return str(next(found, ""))

    @property
    def is_labelled(self) -> bool:
        return any(label is not None for label in self.labels)


@contextmanager
def naming(frame: Frame) -> Iterator[None]:
    """Errors in this block say which frame they are about."""
    try:
        yield
    except MLIPError as error:
        raise MLIPError(f"{frame.origin}: {error}") from None


def volume_of(atoms: Atoms) -> float:
    """Zero where there is no stress: a molecule has none, whatever box it was saved with."""
    return float(atoms.cell.volume) if atoms.pbc.any() else 0.0
