"""What the readers share."""

import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from torchmlip.data.options import option_name
from torchmlip.data.text import MOST_ATOMS, CutOff, LineError, Lines, open_lines
from torchmlip.errors import MLIPError

logger = logging.getLogger(__name__)


class Record(NamedTuple):
    atoms: Atoms
    line: int | None = None  # of its keys, which the atoms' lines follow


def parse_text(path: Path, parse: Callable[[Lines], Iterator[Any]]) -> Iterator[Any]:
    """Each frame that `parse` yields, with the file, frame and line added to its errors."""
    with open_lines(path) as lines:
        frame = 1
        try:
            for found in parse(lines):
                yield found
                frame += 1
        except LineError as error:
            line = error.line or lines.number
            if line == lines.number and lines.is_unfinished:
                raise CutOff(f"line {line}: {error}") from None
            raise MLIPError(f"{path}, frame {frame}, line {line}: {error}.") from None


def record(elements: Any, positions: Any, cell: Any, pbc: Any = True, **labels: Any) -> Record:
    """A structure, which is a molecule if the cell is None, and the labels that are not None."""
    atoms = Atoms(numbers=elements, positions=positions, cell=cell, pbc=cell is not None and pbc)
    for key, value in labels.items():
        if value is not None:
            if key in ("forces", "fixed"):
                atoms.arrays[key] = np.asarray(value)
            else:
                atoms.info[key] = value
    return Record(atoms)


def elements_of_types(types: np.ndarray, type_map: Sequence[str] | None, path: Path) -> np.ndarray:
    """Atomic numbers from types counted from 0."""
    if type_map is None or types.max() >= len(type_map) or types.min() < 0:
        found = "names no elements" if type_map is None else f"has only {len(type_map)} elements"
        raise MLIPError(
            f"{path} has atom types {types.min()} to {types.max()} and {found}. Give one for each "
            f"type, from type 0 on, with {option_name('type_map')}, for example Si,O."
        )
    return np.array([atomic_numbers[symbol] for symbol in type_map])[types]


def require_few_atoms(count: int, place: object) -> None:
    if count > MOST_ATOMS:
        raise MLIPError(f"{place}: a frame may have at most {MOST_ATOMS:,} atoms, not {count:,}.")


def warn_of_unconverged(path: Path, frames: list[int]) -> None:
    if frames:
        listed = ", ".join(map(str, frames[:10])) + (", …" if len(frames) > 10 else "")
        logger.warning(
            f"{path}: the electronic loop hit its limit in {len(frames)} frame(s) ({listed}), so "
            "their labels may be wrong. They are kept; remove them or compute them again."
        )
