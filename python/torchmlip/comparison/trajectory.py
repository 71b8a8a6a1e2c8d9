"""The frames of a trajectory, from any file that ASE reads."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, filetype
from ase.symbols import symbols2numbers

from torchmlip.data.formats.lammps_dump import snapshots
from torchmlip.data.text import CutOff, LineError, first_text, open_lines
from torchmlip.errors import MLIPError
from torchmlip.files import PathLike, require_file

logger = logging.getLogger(__name__)

DUMP_START = "item: "
CUT_OFF = "it ends within a frame"


def with_elements(atoms: Atoms, type_map: Sequence[str] | None, path: Path) -> Atoms:
    """ASE takes the atom types of a LAMMPS dump for atomic numbers."""
    types, names = atoms.numbers, type_map or ()
    if types.min() < 1 or types.max() > len(names):
        raise MLIPError(
            f"{path} has the atom types {types.min()} to {types.max()} but no elements. "
            "Name one for each type from 1 on, as in --type-map Li,P,S."
        )
    atoms.numbers = np.array(symbols2numbers(names))[types - 1]
    return atoms


def text_dump_frames(path: Path, type_map: Sequence[str] | None) -> Iterator[Atoms]:
    with open_lines(path) as lines:
        try:
            for atoms, has_elements, _ in snapshots(lines, for_training=False):
                yield atoms if has_elements else with_elements(atoms, type_map, path)
        except LineError as error:
            raise ValueError(f"line {lines.number}: {error}") from None
        except CutOff:
            raise EOFError(CUT_OFF) from None


def frames_in(path: Path, type_map: Sequence[str] | None) -> Iterator[Atoms]:
    if first_text(path).startswith(DUMP_START):
        return text_dump_frames(path, type_map)
    kind = filetype(str(path))
    frames = ase.io.iread(path, ":", format=kind, do_not_split_by_at_sign=True)
    if kind.startswith("lammps-dump"):
        return (with_elements(atoms, type_map, path) for atoms in frames)
    return frames


def read_frames(source: PathLike, type_map: Sequence[str] | None, skip: int) -> Iterator[Atoms]:
    """A run that crashed leaves a broken last frame. The frames before that are still read."""
    path, count = require_file(source, "trajectory"), 0
    try:
        for count, atoms in enumerate(frames_in(path, type_map), 1):
            if count > skip:
                yield atoms
    except MLIPError:
        raise
    except Exception as error:  # ASE's readers raise errors of every kind
        is_unknown = isinstance(error, UnknownFileTypeError) or not str(error)
        cause = "it is empty, or its format is unknown" if is_unknown else str(error)
        if count == 0:
            raise MLIPError(f"Cannot read {path}: {cause}. Save it as extended XYZ.") from None
        logger.warning(f"Only the first {count} frames of {path} can be read: {cause}")
    if count <= skip:
        raise MLIPError(f"{path} has {count} frame(s), so --skip {skip} leaves none to compare.")


def with_first(frames: Iterator[Atoms]) -> tuple[Atoms, Iterator[Atoms]]:
    first = next(frames)
    return first, itertools.chain([first], frames)
