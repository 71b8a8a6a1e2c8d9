"""Structures to select from or to label: reading them, telling them apart, and writing them."""

import hashlib
import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.io.extxyz import write_extxyz

from torchmlip.comparison.trajectory import read_frames
from torchmlip.data.formats.registry import EXTXYZ, LAMMPS_DUMP, format_by_content
from torchmlip.data.frames import FIXED, KINETIC_STRESS, Frame, Labels
from torchmlip.data.labels import WEIGHT_NAMES
from torchmlip.data.options import ReadOptions
from torchmlip.data.reading import FrameReader
from torchmlip.data.sources import expand
from torchmlip.data.structures import require_whole_sites
from torchmlip.data.text import first_text
from torchmlip.data.writing import as_results, with_results
from torchmlip.errors import MLIPError
from torchmlip.files import PathLike, replacing

NO_LABELS = Labels(None, None, None)
# These describe the labels that a frame came with, and must not apply to new ones.
ABOUT_LABELS = {FIXED, KINETIC_STRESS, "labelled_by", "calculator"}.union(*WEIGHT_NAMES)
ELECTRONIC_STATE = ("charge", "spin", "multiplicity")


def files_of(names: Sequence[str]) -> list[Path]:
    """A file that is named may be of any kind that ASE reads."""
    files = []
    for name in names:
        path = Path(name).expanduser()
        files += [path] if path.is_file() else [source.path for source in expand(name, True)]
    return files


def is_trajectory(path: Path) -> bool:
    """Whether to read it leniently, with its broken frames. Stated units need our own reader."""
    if path.is_dir():
        return False
    kind = format_by_content(path)
    if kind is EXTXYZ:
        return "unit" not in first_text(path)
    return kind in (None, LAMMPS_DUMP) or kind.name == "ASE trajectory"


def read_structures(files: Iterable[Path], options: ReadOptions) -> Iterator[Frame]:
    """Without labels. Any that they had are kept as input_energy and so on."""
    for path in files:
        if is_trajectory(path) and options.length_unit is None:
            for number, atoms in enumerate(read_frames(path, options.type_map, 0), 1):
                require_whole_sites(atoms, path)
                results = dict(atoms.calc.results) if atoms.calc else {}
                if "timestep" in atoms.info:  # ASE makes up an energy for a LAMMPS dump
                    results.pop("energy", None)
                yield unlabelled(atoms, results, f"{path}, frame {number}")
        else:
            for frame in FrameReader([str(path)], options):
                yield unlabelled(frame.atoms, as_results(frame.labels), frame.origin)


def unlabelled(given: Atoms, results: dict[str, Any], origin: str) -> Frame:
    atoms = with_results(Frame(given, NO_LABELS, origin), None)
    atoms.calc = None
    atoms.set_constraint()
    for values in (atoms.info, atoms.arrays):
        for name in [name for name in values if name.lower() in ABOUT_LABELS]:
            values[f"input_{name}"] = values.pop(name)
    for name in results.keys() & set(Labels._fields):
        (atoms.arrays if name == "forces" else atoms.info)[f"input_{name}"] = results[name]
    return Frame(atoms, NO_LABELS, origin)


def structure_id(atoms: Atoms) -> str:
    """Of all that a calculation depends on, to the digits that extended XYZ keeps."""
    columns = atoms.positions, atoms.get_initial_magnetic_moments(), atoms.get_initial_charges()
    digest = hashlib.sha256(str([str(atoms.info.get(key)) for key in ELECTRONIC_STATE]).encode())
    for values in (atoms.numbers, atoms.pbc, atoms.cell.array, *columns):
        digest.update((np.asarray(values, float).round(8) + 0.0).tobytes())  # −0.0 becomes 0.0
    return "s" + digest.hexdigest()[:20]  # the letter keeps readers from taking it for a number


def require_xyz(path: Path) -> None:
    if path.suffix.lower() not in (".xyz", ".extxyz"):
        raise MLIPError(f"The output is extended XYZ, so its name must end in .xyz, unlike {path}.")


def as_extxyz(atoms: Atoms, labels: Labels = NO_LABELS) -> bytes:
    write_extxyz(text := io.StringIO(), with_results(Frame(atoms, labels, ""), None))
    return text.getvalue().encode(errors="replace")


def write_structures(path: PathLike, structures: Iterable[Atoms]) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(b"".join(map(as_extxyz, structures)))
