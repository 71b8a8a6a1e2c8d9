"""Extended XYZ. ASE parses the comment line; the rest is ours, so that errors name their line."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.io.extxyz import key_val_str_to_dict

from torchmlip.errors import MLIPError
from torchmlip.files import read_text

logger = logging.getLogger(__name__)

FORTRAN_EXPONENT = re.compile(r"""(?<![^\s="'\[,])([+-]?(?:\d+\.\d*|\.\d+))[dD]([+-]?\d+)\b""")
STRUCTURAL_KEY = re.compile(r"(?i)(?<!\S)(lattice|properties|pbc)(?=\s*=)")
SPELLINGS = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}
COLUMN_TYPES: dict[str, Any] = {"R": float, "I": int, "S": str, "L": lambda word: word[0] in "Tt1"}


class LineError(Exception):
    """A fault `offset` lines after the first line of a frame."""

    def __init__(self, offset: int, message: str) -> None:
        super().__init__(message)
        self.offset = offset


def read_extxyz(path: Path) -> Iterator[Atoms]:
    """Each frame, with all its keys in `info` and all its columns in `arrays`."""
    text = read_text(path, "data file")
    lines = FORTRAN_EXPONENT.sub(r"\1e\2", text).rstrip().split("\n")
    first, frame = 0, 0
    while first < len(lines):
        if not lines[first].strip():
            first += 1
            continue
        frame += 1
        try:
            end = first + 2 + atom_count(lines[first])
            if frame > 1 and end >= len(lines) and is_cut_off(lines[first:], end - first):
                logger.warning(f"{path} is cut off: frame {frame} is incomplete and left out.")
                return
            if end > len(lines):
                raise LineError(0, "The file ends before this many atoms have been listed")
            yield parse_frame(lines[first + 1], lines[first + 2 : end])
        except LineError as error:
            raise MLIPError(
                f"{path}, frame {frame}, line {first + error.offset + 1}: {error}."
            ) from None
        first = end


def is_cut_off(rest: list[str], frame_lines: int) -> bool:
    """Whether the file ends inside this frame, as opposed to its atom count being wrong."""
    if len(rest) < frame_lines:
        return not any(map(is_count, rest[1:]))
    return frame_lines > 3 and len(rest[-1].split()) < len(rest[-2].split())


def is_count(line: str) -> bool:
    return line.strip().isdecimal()


def atom_count(line: str) -> int:
    if not is_count(line) or int(line) == 0:
        raise LineError(
            0, f"Extended XYZ needs the number of atoms here, not {line.strip()[:40]!r}"
        )
    return int(line)


def parse_frame(comment: str, rows: list[str]) -> Atoms:
    try:
        info = key_val_str_to_dict(STRUCTURAL_KEY.sub(lambda m: SPELLINGS[m[1].lower()], comment))
        lattice = info.pop("Lattice", None)
        cell = np.zeros((3, 3)) if lattice is None else np.asarray(lattice, dtype=float).T
        flags = info.pop("pbc", lattice is not None)
        if isinstance(flags, str):  # ASE takes only capital letters
            flags = key_val_str_to_dict(f'pbc="{flags.upper()}"')["pbc"]
        pbc = np.broadcast_to(flags, 3)
        if pbc.dtype.kind not in "bi":
            raise ValueError('pbc must be three flags, such as "T T T"')
    except (ValueError, IndexError) as error:
        raise LineError(1, f"Cannot read the keys and values ({error})") from None
    columns = parse_columns(str(info.pop("Properties", "species:S:1:pos:R:3")), rows)
    names = {name.lower(): name for name in columns}
    if "species" not in names or "pos" not in names or columns[names["pos"]].shape[1:] != (3,):
        raise LineError(1, "Properties must list species:S:1 and pos:R:3")
    symbols = [str(symbol).capitalize() for symbol in columns.pop(names["species"])]
    for row, symbol in enumerate(symbols):
        if atomic_numbers.get(symbol, 0) == 0:
            raise LineError(row + 2, f"'{symbol}' is not the symbol of an element")
    atoms = Atoms(symbols, columns.pop(names["pos"]), cell=cell, pbc=pbc, info=info)
    atoms.arrays.update(
        {name: column for name, column in columns.items() if name not in atoms.arrays}
    )
    return atoms


def parse_columns(properties: str, rows: list[str]) -> dict[str, np.ndarray]:
    if not re.fullmatch(r"(?i)([^:]+:[RISL]:[1-9]\d*:)+", properties + ":"):
        raise LineError(1, f"Properties must be a list of NAME:TYPE:COUNT, not {properties!r}")
    fields = properties.split(":")
    widths = [int(width) for width in fields[2::3]]
    table = [row.split() for row in rows]
    for row, words in enumerate(table):
        if len(words) != sum(widths):
            raise LineError(
                row + 2, f"Found {len(words)} columns, but {properties} makes {sum(widths)}"
            )
    columns, start = {}, 0
    for name, kind, width in zip(fields[::3], fields[1::3], widths, strict=True):
        convert, values = COLUMN_TYPES[kind.upper()], []
        for row, words in enumerate(table):
            try:
                values.append([convert(word) for word in words[start : start + width]])
            except ValueError:
                found = " ".join(words[start : start + width])
                raise LineError(row + 2, f"'{name}' must be numbers, not {found!r}") from None
        columns[name] = np.array(values)[:, 0] if width == 1 else np.array(values)
        start += width
    return columns
