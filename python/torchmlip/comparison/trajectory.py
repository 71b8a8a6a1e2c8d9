"""The frames of a trajectory, from any file that ASE reads."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import ase.io
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, filetype, open_with_compression

from torchmlip.errors import MLIPError
from torchmlip.files import PathLike, require_file

logger = logging.getLogger(__name__)

DUMP_START = b"ITEM: "


def names_its_elements(dump: Path) -> bool:
    with open_with_compression(str(dump), "r") as lines:
        header = next((line for line in lines if line.startswith("ITEM: ATOMS")), "")
    return bool({"element", "mass"} & set(header.split()))


def format_of(path: Path) -> str:
    """ASE does not know a dump whose lines end in spaces or as on Windows, but can read it."""
    with open_with_compression(str(path), "rb") as file:
        is_dump = file.read(len(DUMP_START)) == DUMP_START
    return "lammps-dump-text" if is_dump else filetype(str(path))


def reader_options(path: Path, type_map: Sequence[str] | None) -> dict[str, Any]:
    """ASE would take the atom types of a LAMMPS dump for atomic numbers."""
    kind = format_of(path)
    if not kind.startswith("lammps-dump") or (kind.endswith("text") and names_its_elements(path)):
        return {"format": kind}
    if not type_map:
        raise MLIPError(
            f"{path} has atom types but no elements. Name them in order, as in --type-map Li,P,S."
        )
    return {"format": kind, "specorder": list(type_map)}


def whole_frames(frames: Iterator[Atoms]) -> Iterator[Atoms]:
    """Of a file that ends within a frame, ASE may return the atoms that are there."""
    size = 0
    for atoms in frames:
        following = [] if len(atoms) >= size else [next(frames, None)]
        if following and following[0] is None:
            raise EOFError("it ends within a frame")
        size = len(atoms)
        yield from [atoms, *filter(None, following)]


def read_frames(source: PathLike, type_map: Sequence[str] | None, skip: int) -> Iterator[Atoms]:
    """A run that crashed leaves a broken last frame. The frames before that are still read."""
    path, count = require_file(source, "trajectory"), 0
    try:
        options = reader_options(path, type_map)
        frames = ase.io.iread(path, ":", do_not_split_by_at_sign=True, **options)
        for count, atoms in enumerate(whole_frames(frames), 1):
            if count > skip:
                yield atoms
    except MLIPError:
        raise
    except Exception as error:  # ASE's readers raise errors of every kind
        is_unknown = isinstance(error, UnknownFileTypeError) or not str(error)
        cause = "it is empty, or its format is unknown" if is_unknown else str(error)
        if count == 0:
            fix = "Check --type-map, or save" if type_map else "Save"
            raise MLIPError(f"Cannot read {path}: {cause}. {fix} it as extended XYZ.") from None
        logger.warning(f"Only the first {count} frames of {path} can be read: {cause}")
    if count <= skip:
        raise MLIPError(f"{path} has {count} frame(s), so --skip {skip} leaves none to compare.")


def with_first(frames: Iterator[Atoms]) -> tuple[Atoms, Iterator[Atoms]]:
    first = next(frames)
    return first, itertools.chain([first], frames)
