"""NumPy archives in the layouts of MD17, rMD17, MD22, sGDML and COLL."""

import math
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from itertools import repeat
from pathlib import Path

import numpy as np

from torchmlip.data.formats.arrays import StoredArray
from torchmlip.data.formats.common import (
    NotData,
    Record,
    elements_of_types,
    record,
    require_few_atoms,
)
from torchmlip.data.options import option_name
from torchmlip.data.text import uncompressed
from torchmlip.errors import MLIPError

POSITIONS = ("r", "coords", "positions", "coordinates", "pos")
ELEMENTS = ("z", "nuclear_charges", "atomic_numbers", "numbers")
CELLS = ("lattice", "cell", "cells")
SIZES = ("n", "natoms")
UNIT_KEYS = {"e_unit": "energy_unit", "r_unit": "length_unit", "f_unit": "force_unit"}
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
    units = {
        UNIT_KEYS.get(name.lower(), name): str(x.whole().astype(str).item())
        for name, x in arrays.items()
        if "unit" in name.lower() and x.dtype.kind in "SU" and math.prod(x.shape) == 1
    }
    is_joined = positions is not None and positions.shape[1:] == (3,) and cells is None
    if is_joined and positions and elements and (sizes := take(SIZES)) is not None:
        yield from joined_frames(path, sizes.whole().ravel(), elements, positions, arrays, units)
        return
    if positions is None or len(positions.shape) != 3 or positions.shape[2] != 3:
        raise NotData(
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
    is_sgdml = "lattice" in listed.split(", ")
    others = {n: x.rows() for n, x in arrays.items() if x.is_numeric and x.shape[:1] == (frames,)}
    for where, number, box, flag in zip(positions.rows(), numbers, boxes, flags, strict=False):
        real = number != 0  # frames of fewer atoms are padded
        cell = box.T if box is not None and is_sgdml else box  # sGDML's vectors are columns
        periodic = flag if cell is not None and cell.any() else False
        found = record(number[real], where[real], cell, periodic, **units)
        for name, rows in others.items():
            is_tensor = "stress" in name.lower() or "virial" in name.lower()
            if (value := next(rows)).shape == (count, 3) and not is_tensor:
                found.columns[name] = value[real]
            elif value.size <= 9:
                found.info[name] = value.item() if value.size == 1 else value
        yield found


def joined_frames(
    path: Path,
    sizes: np.ndarray,
    elements: StoredArray,
    positions: StoredArray,
    arrays: dict[str, StoredArray],
    units: dict[str, str],
) -> Iterator[Record]:
    """The atoms of all frames follow each other, as in COLL."""
    atoms = positions.shape[0]
    if sizes.sum() != atoms or elements.shape != (atoms,) or sizes.min() < 1:
        raise MLIPError(
            f"{path} has {atoms} positions and {elements.shape[0]} atomic numbers, but its frames' "
            f"sizes add up to {sizes.sum()}."
        )
    require_few_atoms(int(sizes.max()), path)
    counts, numeric = sizes.astype(int).tolist(), {k: x for k, x in arrays.items() if x.is_numeric}
    columns = {name: x.slices(counts) for name, x in numeric.items() if x.shape == (atoms, 3)}
    keys = {k: x.rows() for k, x in numeric.items() if x.shape in (sizes.shape, (len(sizes), 1))}
    for numbers, places in zip(elements.slices(counts), positions.slices(counts), strict=True):
        found = record(numbers, places, None, **units)
        found.info.update({name: next(rows).item() for name, rows in keys.items()})
        found.columns.update({name: next(rows) for name, rows in columns.items()})
        yield found
