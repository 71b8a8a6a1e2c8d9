"""Extended XYZ. ASE parses the comment line; the rest is ours, so that errors name their line."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.io.extxyz import key_val_str_to_dict

from torchmlip.data.formats.common import Record
from torchmlip.data.text import MOST_ATOMS, CutOff, LineError, Lines, atom_count, element, to_float

FORTRAN_EXPONENT = re.compile(r"""(?<![^\s="'\[,])([+-]?(?:\d+\.\d*|\.\d+))[dD]([+-]?\d+)\b""")
# ASE gives these a meaning in one spelling only, and then insists on nine values.
SPECIAL_KEY = re.compile(r"(?i)(?<!\S)(lattice|properties|pbc|stress|virial)(?=\s*=)")
SPELLINGS = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}
MASK = "\x01"
COLUMN_TYPES: dict[str, Any] = {
    "R": to_float,
    "I": int,
    "S": str,
    "L": lambda word: word.lstrip(".")[:1] in ("T", "t", "1"),
}


def parse_extxyz(lines: Lines, most_atoms: int = MOST_ATOMS) -> Iterator[Record]:
    for first in lines:
        count, start = atom_count(first, most_atoms), lines.number
        comment, rows, places = lines.raw(), list[list[str]](), []
        while len(rows) < count:
            row = next(lines, None)
            if row is None:
                raise CutOff(f"it ends before the {count} atoms that line {start} announces")
            if row.isdecimal() and not lines.is_unfinished:
                raise LineError(f"The next frame starts before {count} atoms are listed", start)
            rows.append(row.split())
            places.append(lines.number)
        lines.require_all_digits([words[-1] for words in rows])
        yield Record(parse_frame(comment or "", start + 1, rows, places), start + 1)


def parse_keys(comment: str) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """The keys, the cell and its periodic directions."""
    comment = FORTRAN_EXPONENT.sub(r"\1e\2", comment)
    comment = SPECIAL_KEY.sub(lambda key: SPELLINGS.get(key[1].lower(), key[1] + MASK), comment)
    info = {key.rstrip(MASK): value for key, value in key_val_str_to_dict(comment).items()}
    lattice = info.pop("Lattice", None)
    cell = np.zeros((3, 3)) if lattice is None else np.asarray(lattice, dtype=float).T
    flags = info.pop("pbc", lattice is not None)
    if isinstance(flags, str):  # ASE takes only capital letters
        flags = key_val_str_to_dict(f'pbc="{flags.upper()}"')["pbc"]
    pbc = np.broadcast_to(flags, 3)
    if pbc.dtype.kind not in "bi":
        raise ValueError('pbc must be three flags, such as "T T T"')
    return info, cell, pbc


def parse_frame(comment: str, line: int, rows: list[list[str]], places: list[int]) -> Atoms:
    try:
        info, cell, pbc = parse_keys(comment)
    except (ValueError, IndexError, OverflowError) as error:
        raise LineError(f"Cannot read the keys and values ({error})", line) from None
    properties = str(info.pop("Properties", "species:S:1:pos:R:3"))
    if not re.fullmatch(r"(?i)([^:]+:[RISL]:[1-9]\d*:)+", properties + ":"):
        raise LineError(f"Properties must be a list of NAME:TYPE:COUNT, not {properties!r}", line)
    columns = parse_columns(properties, rows, places)
    names = {name.lower(): name for name in columns}
    species, positions = (
        next((columns.pop(names[name]) for name in spellings if name in names), np.zeros((0, 0)))
        for spellings in (("species", "z"), ("pos", "positions"))
    )
    if species.ndim != 1 or positions.shape[1:] != (3,) or positions.dtype.kind not in "fi":
        raise LineError("Properties must list species:S:1 and pos:R:3", line)
    for row in np.flatnonzero(~np.isfinite(positions).all(1))[:1]:
        raise LineError("A position is not a finite number", places[row])
    numbers = [to_element(str(word), place) for word, place in zip(species, places, strict=True)]
    atoms = Atoms(numbers=numbers, positions=positions, cell=cell, pbc=pbc, info=info)
    atoms.arrays.update({name: x for name, x in columns.items() if name not in atoms.arrays})
    return atoms


def to_element(word: str, line: int) -> int:
    is_number = word.isdecimal() and 0 < int(word[:4]) < len(chemical_symbols)
    return int(word) if is_number else element(word, line)


def parse_columns(
    properties: str, rows: list[list[str]], places: list[int]
) -> dict[str, np.ndarray]:
    fields = properties.split(":")
    widths = [int(width) for width in fields[2::3]]
    for words, line in zip(rows, places, strict=True):
        if len(words) != sum(widths):
            raise LineError(
                f"Found {len(words)} columns, but {properties} makes {sum(widths)}", line
            )
    columns, start = {}, 0
    for name, kind, width in zip(fields[::3], fields[1::3], widths, strict=True):
        convert, values = COLUMN_TYPES[kind.upper()], []
        for words, line in zip(rows, places, strict=True):
            try:
                values.append([convert(word) for word in words[start : start + width]])
            except ValueError:
                found = " ".join(words[start : start + width])
                raise LineError(f"'{name}' must be numbers, not {found!r}", line) from None
        columns[name] = np.array(values)[:, 0] if width == 1 else np.array(values)
        start += width
    return columns
