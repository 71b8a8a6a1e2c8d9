"""What the readers share."""

import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from torchmlip.data.options import ReadOptions, option_name
from torchmlip.data.text import MOST_ATOMS, CutOff, LineError, Lines, open_lines
from torchmlip.errors import MLIPError, cause_of

logger = logging.getLogger(__name__)

NO_CELL = np.zeros((3, 3))
BY_ATOM = ["forces", "fixed"]


class Record(NamedTuple):
    """A frame as its file has it. The dictionaries are its own; the arrays may be shared."""

    numbers: Any
    positions: Any
    cell: Any
    pbc: Any  # three flags
    info: dict[str, Any]  # by key; from a text, numbers may still be text
    columns: dict[str, np.ndarray]
    line: int | None = None  # of its keys, which the atoms' lines follow

    def as_atoms(self) -> Atoms:
        atoms = Atoms(numbers=self.numbers, positions=self.positions, cell=self.cell, pbc=self.pbc)
        atoms.arrays.update({k: x for k, x in self.columns.items() if k not in atoms.arrays})
        return atoms


Reader = Callable[[Path, ReadOptions], Iterator[Record]]


class Format(NamedTuple):
    """
    Attributes:
        units: "own": the reader converts them. "usual": eV and Å, unless the file or the user says
            otherwise. "unstated": one of the two must say.
        signature: A pattern for the first bytes, or for the start of the text in lower case.
        file_names: For a file whose content shows no format.
        label_names: Beside the usual ones. None if the format has no keys to choose from.
        inputs: All files that the reader may look at.
        confirm: Tells formats of one signature apart.
        wrong_scale: Advice that makes it an error if the forces and the energies differ in scale.
    """

    name: str
    read: Reader
    units: Literal["own", "usual", "unstated"]
    signature: re.Pattern[bytes] | str
    file_names: tuple[str, ...] = ()
    label_names: Mapping[str, tuple[str, ...]] | None = None
    inputs: Callable[[Path], list[Path]] = lambda path: [path]
    confirm: Callable[[Path], bool] = lambda path: True
    wrong_scale: str = ""


class NotData(MLIPError):
    """The file only looks like one of a format. In a folder, it is passed over."""


def parse_text(path: Path, parse: Callable[[Lines], Iterator[Any]]) -> Iterator[Any]:
    """Each frame that `parse` yields, with the file, frame and line added to whatever it raises."""
    with open_lines(path) as lines:
        frame = 1
        try:
            for found in parse(lines):
                yield found
                frame += 1
        except MLIPError:
            raise
        except (LineError, ValueError, LookupError, ArithmeticError, TypeError) as error:
            is_ours = isinstance(error, LineError)
            cause = str(error) if is_ours else f"This cannot be read ({cause_of(error)})"
            line = getattr(error, "line", None) or lines.number
            if line == lines.number and lines.is_unfinished:
                raise CutOff(f"line {line}: {cause}") from None
            raise MLIPError(f"{path}, frame {frame}, line {line}: {cause}.") from None


def record(elements: Any, positions: Any, cell: Any, pbc: Any = True, **labels: Any) -> Record:
    """A structure, which is a molecule if the cell is None, and the labels that are not None."""
    info = {key: value for key, value in labels.items() if value is not None}
    columns = {key: np.asarray(info.pop(key)) for key in BY_ATOM if key in info}
    if np.shape(positions) != (len(elements), 3) or (cell is not None and np.shape(cell) != (3, 3)):
        raise ValueError(f"found {len(positions)} positions for {len(elements)} atoms, or no cell")
    flags = np.full(3, pbc if cell is not None else False, bool)
    return Record(elements, positions, NO_CELL if cell is None else cell, flags, info, columns)


def require_volume(cell: Any, stated: float, rounding: float, line: int | None = None) -> None:
    """In Å³."""
    volume = abs(np.linalg.det(cell))
    if abs(volume - stated) > rounding + 1e-5 * volume:
        raise LineError(
            f"The cell has a volume of {volume:.6g} Å³, but the file states {stated:.6g}", line
        )


def symmetric(rows: Any, rounding: float) -> np.ndarray:
    """A stress tensor that a program prints whole. Rows that were moved make it lopsided."""
    tensor = np.array(rows)
    if np.abs(tensor - tensor.T).max() > rounding + 0.05 * np.abs(tensor).max():
        raise LineError("The stress tensor is not symmetric")
    return tensor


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


def warn_of_fixed_density(path: Path, setting: str) -> None:
    logger.warning(
        f"{path} is left out: a run with {setting} is not self-consistent, so its energies and "
        "forces are no DFT labels."
    )
