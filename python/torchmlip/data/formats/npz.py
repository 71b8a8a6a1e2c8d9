"""NumPy archives in the layouts of MD17, rMD17, MD22 and sGDML."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from itertools import repeat
from pathlib import Path

import numpy as np
from ase import Atoms

from torchmlip.data.formats.arrays import StoredArray
from torchmlip.data.formats.common import Record, elements_of_types, require_few_atoms
from torchmlip.data.options import option_name
from torchmlip.data.text import uncompressed
from torchmlip.errors import MLIPError

POSITIONS = ("r", "coords", "positions", "coordinates", "pos")
ELEMENTS = ("z", "nuclear_charges", "atomic_numbers", "numbers")
CELLS = ("lattice", "cell", "cells")
LABEL_NAMES = {"energy": ("e", "energies"), "forces": ("f",)}


def read_npz(path: Path, type_map: Sequence[str] | None) -> Iterator[Record]:
    try:
        with uncompressed(path) as plain, zipfile.ZipFile(plain) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            arrays = {name[:-4]: StoredArray(archive.open(name)) for name in members}
            yield from frames_of(path, arrays, type_map)
    except MLIPError:
        raise
    except (ValueError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise MLIPError(f"{path} is damaged or is no NumPy archive ({error}).") from None


def frames_of(
    path: Path, arrays: dict[str, StoredArray], type_map: Sequence[str] | None
) -> Iterator[Record]:
    listed = ", ".join(arrays) or "none"

    def take(spellings: Sequence[str]) -> StoredArray | None:
        found = [name for name in arrays if name.lower() in spellings]
        if len(found) > 1:
            raise MLIPError(f"{path} has both {' and '.join(found)}. Remove one of them.")
        if found and not arrays[found[0]].is_numeric:
            raise MLIPError(
                f"{path}: '{found[0]}' must be an array of numbers, not of objects or text."
            )
        return arrays.pop(found[0]) if found else None

    positions, elements, cells = map(take, (POSITIONS, ELEMENTS, CELLS))
    if positions is None or len(positions.shape) != 3 or positions.shape[2] != 3:
        raise MLIPError(
            f"{path} needs positions [frames, atoms, 3] under one of {', '.join(POSITIONS)}. "
            f"Its arrays are: {listed}."
        )
    frames, count, _ = positions.shape
    require_few_atoms(count, path)

    def for_each_frame(
        array: StoredArray, shape: tuple[int, ...], what: str
    ) -> Iterator[np.ndarray]:
        if array.shape not in (shape, (frames, *shape)):
            raise MLIPError(f"{path}: {what} have the shape {array.shape}, not {shape}.")
        return repeat(array.whole()) if array.shape == shape else array.rows()

    if elements is not None:
        numbers = for_each_frame(elements, (count,), "the atomic numbers")
    elif type_map is not None and len(type_map) == count:
        numbers = repeat(elements_of_types(np.arange(count), type_map, path))
    else:
        raise MLIPError(
            f"{path} has no atomic numbers under one of {', '.join(ELEMENTS)}. Give the element of "
            f"each of its {count} atoms with {option_name('type_map')}."
        )
    boxes = repeat(None) if cells is None else for_each_frame(cells, (3, 3), "the cells")
    flags = (
        for_each_frame(arrays.pop("pbc"), (3,), "the flags") if "pbc" in arrays else repeat(True)
    )
    units = {
        key: str(arrays[name].whole().astype(str).item())
        for name, key in (("e_unit", "energy_unit"), ("r_unit", "length_unit"))
        if name in arrays and arrays[name].dtype.kind in "SU"
    }
    is_sgdml = "lattice" in listed.split(", ")
    others = {n: x.rows() for n, x in arrays.items() if x.is_numeric and x.shape[:1] == (frames,)}
    for where, number, box, flag in zip(positions.rows(), numbers, boxes, flags, strict=False):
        real = number != 0  # frames of fewer atoms are padded
        cell = box.T if box is not None and is_sgdml else box  # sGDML's vectors are columns
        periodic = flag if cell is not None and cell.any() else False
        atoms = Atoms(
            numbers=number[real], positions=where[real], cell=cell, pbc=periodic, info=units
        )
        for name, rows in others.items():
            if (value := next(rows)).shape == (count, 3):
                atoms.arrays[name] = value[real]
            elif value.size <= 9:
                atoms.info[name] = value.item() if value.size == 1 else value
        yield Record(atoms)
