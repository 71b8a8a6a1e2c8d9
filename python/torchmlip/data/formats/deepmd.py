"""A system of DeePMD-kit: a folder of .raw text, or of set.* folders of .npy arrays."""

import re
from collections.abc import Iterator, Sequence
from itertools import count, zip_longest
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from torchmlip.data.formats.arrays import StoredArray
from torchmlip.data.formats.common import (
    Record,
    elements_of_types,
    parse_text,
    record,
    require_few_atoms,
)
from torchmlip.data.options import option_name
from torchmlip.data.text import (
    LineError,
    Lines,
    element,
    numbers,
    open_bytes,
    open_lines,
    plain_name,
)
from torchmlip.errors import MLIPError


def files_in(folder: Path) -> dict[str, Path]:
    return {plain_name(file): file for file in sorted(folder.iterdir())}


def is_deepmd(folder: Path) -> bool:
    return "type.raw" in files_in(folder)


def words_of(path: Path) -> list[str]:
    with open_lines(path) as lines:
        return [word for line in lines for word in line.split()]


def read_types(files: dict[str, Path]) -> np.ndarray:
    words = words_of(files["type.raw"])
    require_few_atoms(len(words), files["type.raw"])
    try:
        return np.array(numbers(words, max(len(words), 1))).astype(int)
    except LineError as error:
        raise MLIPError(f"{files['type.raw']}: {error}.") from None


def type_map_of(
    names: Sequence[str], given: Sequence[str] | None, path: Path
) -> Sequence[str] | None:
    if not names or names[0].lower() == "type_0":  # dpdata's name for an unknown element
        return given
    try:
        return [chemical_symbols[element(re.split(r"[\d_]", name)[0] or name)] for name in names]
    except LineError as error:
        if given is not None:
            return given
        raise MLIPError(
            f"{path}: {error}. Give the elements with {option_name('type_map')}."
        ) from None


def deepmd_inputs(folder: Path) -> list[Path]:
    return sorted(file for file in [*folder.glob("*"), *folder.glob("*/*")] if file.is_file())


def rows_of(path: Path, width: int) -> Iterator[np.ndarray]:
    def parse(lines: Lines) -> Iterator[np.ndarray]:
        for words in map(str.split, lines):
            values = numbers(words, width)
            lines.require_all_digits(words)
            yield np.array(values)

    if plain_name(path).endswith(".raw"):
        yield from parse_text(path, parse)
        return
    with open_bytes(path) as stream:
        try:
            array = StoredArray(stream)
            if not array.is_numeric:
                raise ValueError("it holds objects or text")
            is_one_frame = array.shape == (width,)
            for row in [array.whole()] if is_one_frame else array.rows():
                yield row.astype(float).reshape(width)
        except ValueError as error:
            raise MLIPError(
                f"{path} must hold {width} number(s) for each frame ({error})."
            ) from None


def read_deepmd(folder: Path, given_map: Sequence[str] | None) -> Iterator[Record]:
    files = files_in(folder)
    types, named = read_types(files), files.get("type_map.raw")
    type_map = type_map_of(words_of(named), given_map, named) if named else given_map
    size = len(types)
    widths = {"coord": 3 * size, "energy": 1, "force": 3 * size, "virial": 9}
    widths |= {"real_atom_types": size, "atom_pref": size} | (
        {} if "nopbc" in files else {"box": 9}
    )
    sets = [file for name, file in files.items() if name.startswith("set.") and file.is_dir()]
    for place in sets or [folder]:
        suffix, present = ".npy" if sets else ".raw", files_in(place)
        for name in {"coord", "box"} & widths.keys():
            if name + suffix not in present:
                raise MLIPError(f"{place} lacks {name}{suffix}. For molecules, add a file 'nopbc'.")
        names = [name for name in widths if name + suffix in present]
        streams = [rows_of(present[name + suffix], widths[name]) for name in names]
        for frame, rows in zip(count(1), zip_longest(*streams)):
            row = dict(zip(names, rows, strict=True))
            for name in (name for name in names if row[name] is None):
                raise MLIPError(
                    f"{present[name + suffix]} ends before frame {frame}, unlike the files beside "
                    "it. Each needs one row for each frame."
                )
            kinds = row.get("real_atom_types", types).astype(int)
            real = kinds >= 0  # mixed systems pad with -1
            if not real.any():
                raise MLIPError(f"{place}, frame {frame}: there is no atom. Remove the frame.")
            yield record(
                elements_of_types(kinds[real], type_map, folder),
                row["coord"].reshape(-1, 3)[real],
                row["box"].reshape(3, 3) if "box" in row else None,
                energy=row["energy"][0] if "energy" in row else None,
                forces=row["force"].reshape(-1, 3)[real] if "force" in row else None,
                virial=row.get("virial"),
                fixed=row["atom_pref"][real] == 0 if "atom_pref" in row else None,
            )
