"""Frames that a program holds: ASE's `Atoms`, or `Data` of PyTorch Geometric."""

import hashlib
import io
import os
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.io.extxyz import write_extxyz

from torchmlip.data.formats.ase_files import with_raw_results
from torchmlip.data.writing import tidy_info_
from torchmlip.errors import MLIPError
from torchmlip.files import replacing

GEOMETRY = ("z", "atomic_numbers", "pos", "cell", "pbc", "batch", "ptr", "natoms", "num_nodes")
# Their labels belong to other atoms once these have changed.
DECISIVE_CHANGES = {"numbers", "positions", "cell", "pbc"}


def attribute_of(data: Any, name: str) -> Any:
    return data.get(name) if isinstance(data, Mapping) else getattr(data, name, None)


def as_array(value: Any) -> np.ndarray:
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)


def numbers_and_positions(data: Any) -> tuple[np.ndarray, np.ndarray]:
    z = attribute_of(data, "z")
    z, pos = attribute_of(data, "atomic_numbers") if z is None else z, attribute_of(data, "pos")
    if z is None or pos is None:
        raise MLIPError(
            f"{reprlib.repr(data)} lacks 'z' or 'pos'. Give a Data or Batch of PyTorch Geometric "
            "with the atomic numbers z and the positions pos, in Å."
        )
    numbers, positions = as_array(z).ravel(), as_array(pos)
    if not len(numbers) or positions.shape != (len(numbers), 3):
        raise MLIPError(
            f"'z' has {len(numbers)} atoms, and 'pos' has the shape {list(positions.shape)}. "
            "Give at least one atom, and three coordinates for each."
        )
    if not np.isin(numbers, range(1, len(chemical_symbols))).all():
        raise MLIPError("'z' must hold atomic numbers, such as 1 for H and 8 for O.")
    return numbers.astype(int), positions


def by_structure(data: Any, name: str, count: int, shape: tuple[int, ...]) -> np.ndarray | None:
    """A batch joins its structures' values along the first axis, whatever shape each had."""
    if (value := attribute_of(data, name)) is None:
        return None
    array = as_array(value)
    if name == "pbc" and array.size == count:
        array = array.repeat(3)
    if array.size != count * np.prod(shape):
        raise MLIPError(
            f"'{name}' has the shape {list(array.shape)}. Give {list(shape)} for each of the "
            f"{count} structure(s)."
        )
    return array.reshape(count, *shape)


def structures_in(data: Any) -> list[Atoms]:
    """Those of a `Data` or a `Batch`. Without `pbc`, each nonzero cell vector is periodic."""
    numbers, positions = numbers_and_positions(data)
    batch = attribute_of(data, "batch")
    owners = np.zeros_like(numbers) if batch is None else as_array(batch)
    if owners.shape != numbers.shape or owners[0] or not np.isin(np.diff(owners), (0, 1)).all():
        raise MLIPError(
            "'batch' must give each atom's structure, rising from 0 without a gap, as the "
            "DataLoader of PyTorch Geometric makes it."
        )
    count = int(owners[-1]) + 1
    cells, flags = by_structure(data, "cell", count, (3, 3)), by_structure(data, "pbc", count, (3,))
    cells = np.zeros((count, 3, 3)) if cells is None else cells
    periodic = np.asarray(cells.any(2)) if flags is None else flags
    spans = pairwise(np.searchsorted(owners, range(count + 1)))
    return [
        Atoms(numbers[start:end], positions[start:end], cell=cell, pbc=pbc)
        for (start, end), cell, pbc in zip(spans, cells, periodic, strict=True)
    ]


def with_keys_of_data(data: Any) -> Atoms:
    """Whatever could be a label, a weight or a unit stays, under its name."""
    atoms, *others = structures_in(data)
    if others:
        raise MLIPError("It is a Batch of several structures. Give the data set, not its loader.")
    values = dict(data) if isinstance(data, Mapping) else data.to_dict()
    for name in sorted(values.keys() - set(GEOMETRY)):
        if isinstance(value := values[name], str):
            atoms.info[name] = value
        elif isinstance(value, int | float) or hasattr(value, "shape"):
            array, lowered = as_array(value), name.lower()
            if "stress" in lowered or "virial" in lowered:
                atoms.info[name] = array.astype(float).ravel()
            elif array.shape == (len(atoms), 3) or (name == "fixed" and array.size == len(atoms)):
                atoms.arrays[name] = array
            elif "force" in lowered and array.size > 1:
                raise MLIPError(f"'{name}' has the shape {list(array.shape)}, not [atoms, 3].")
            elif array.size == 1:
                atoms.info[name] = array.item()
    if "y" in atoms.info and not any("energy" in name.lower() for name in atoms.info):
        atoms.info["energy"] = atoms.info["y"]
    return atoms


def with_keys_of_calculator(atoms: Atoms) -> Atoms:
    calculator = atoms.calc
    if calculator is not None and DECISIVE_CHANGES & set(calculator.check_state(atoms)):
        raise MLIPError(
            "Its calculator holds no results for this structure, as when frames share one "
            "calculator or were moved afterwards. Give each a SinglePointCalculator of its own."
        )
    record = with_raw_results(atoms, "It")
    keyed = record.as_atoms()
    keyed.info = record.info
    return keyed


def holds_frames(value: Any) -> bool:
    """As opposed to naming files."""
    if isinstance(value, list | tuple):
        return any(not isinstance(x, str | os.PathLike | int | float | None) for x in value)
    is_collection = isinstance(value, Iterable) or hasattr(value, "__getitem__")
    return is_collection and not isinstance(value, str | bytes | Mapping | np.generic)


def keyed_frames(frames: Any, name: str) -> Iterator[Atoms]:
    is_single = isinstance(frames, Atoms) or hasattr(frames, "to_dict")
    for place, frame in enumerate([frames] if is_single else frames, 1):
        convert = with_keys_of_calculator if isinstance(frame, Atoms) else with_keys_of_data
        try:
            yield convert(frame)
        except MLIPError as error:
            raise MLIPError(f"{name}, frame {place}: {error}") from None


def save_frames(frames: Any, folder: Path, name: str) -> Path:
    """As extended XYZ. The file is named by its content, so it never replaces other frames."""
    text = io.StringIO()
    for atoms in keyed_frames(frames, name):
        tidy_info_(atoms)
        write_extxyz(text, atoms)
    if not (content := text.getvalue().encode()):
        raise MLIPError(f"{name} holds no frame.")
    path = folder / f"{name.rpartition('.')[2]}-{hashlib.sha256(content).hexdigest()[:8]}.xyz"
    with replacing(path) as temporary:
        temporary.write_bytes(content)
    return path
