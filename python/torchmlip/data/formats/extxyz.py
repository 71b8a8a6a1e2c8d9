"""Extended XYZ. Values stay text until they are needed as numbers, so that 007 is not 7."""

import functools
import re
from collections.abc import Iterator
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_numbers, chemical_symbols
from pydantic import TypeAdapter

from torchmlip.data.formats.common import NO_CELL, Record
from torchmlip.data.frames import KINETIC_STRESS
from torchmlip.data.options import ReadOptions
from torchmlip.data.text import MOST_ATOMS, CutOff, LineError, Lines, atom_count, element, to_float

# A key, and then a value in quotes, in brackets or bare. An apostrophe quotes only if it has a
# partner at the end of a word. After a space, a word with its own "=" is the next key.
PAIR = re.compile(
    r"""(?:"([^"]*)"|([^\s="]+))(\s*=(?:\s+(?![^\s="]+\s*=))?(?:"((?:[^"\\]++|\\.)*+)"|"""
    r"""'([^']*)'(?!\S)|(\{[^}]*\}|\[(?:[^][]++|\[[^][]*\])*+\])|([^\s"]*)))?|(\S)"""
)
SPELLINGS = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}
FLAGS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}
ELEMENTS = {symbol: number for symbol, number in atomic_numbers.items() if number}
FLOATS = TypeAdapter(list[float])
COLUMN_TYPES: dict[str, Any] = {
    "R": to_float,
    "I": int,
    "S": str,
    "L": lambda word: word.lstrip(".")[:1] in ("T", "t", "1"),
}


class Column(NamedTuple):
    name: str
    kind: str
    start: int
    width: int


class Layout(NamedTuple):
    properties: str
    width: int
    species: Column
    positions: Column
    others: list[Column]


def parse_keys(comment: str) -> dict[str, Any]:
    """A key without a value is True."""
    if "=" not in comment:
        return {"comment": comment.strip()} if comment.strip() else {}
    info: dict[str, Any] = {}
    for quoted_key, key, equals, quoted, single, listed, bare, stray in PAIR.findall(comment):
        value = quoted or bare or single
        if "\\" in quoted:
            value = re.sub(r"\\(.)", r"\1", quoted)
        elif listed:
            value = " ".join(re.split(r"[][{},\s]+", listed)).strip()
        elif stray == '"':
            raise ValueError('a quote (") is not closed')
        key = quoted_key or key
        key = SPELLINGS.get(key.lower(), key)
        if key in info and equals and info[key] != value:
            raise ValueError(f"'{key}' is given twice")
        if equals or (key and key not in info):
            info[key] = value if equals else True
    return info


@functools.lru_cache(16)
def parse_cell(lattice: str | None, pbc: str | None) -> tuple[np.ndarray, list[bool]]:
    cell = NO_CELL
    if lattice is not None:
        words = str(lattice).replace(",", " ").split()
        if len(words) != 9:
            raise ValueError("Lattice must be nine numbers")
        cell = np.array(list(map(to_float, words))).reshape(3, 3)
    text = str(lattice is not None if pbc is None else pbc)
    flags = [FLAGS.get(word.strip(".")) for word in text.lower().replace(",", " ").split()]
    if len(flags) not in (1, 3) or None in flags:
        raise ValueError('pbc must be three flags, such as "T T T"')
    return cell, list(map(bool, flags)) * (3 // len(flags))


@functools.lru_cache(64)
def parse_layout(properties: str) -> Layout:
    if not re.fullmatch(r"(?i)([^:]+:[RISL]:[1-9]\d{0,5}:)+", properties + ":"):
        raise LineError(f"Properties must be a list of NAME:TYPE:COUNT, not {properties!r}")
    fields, columns, start = properties.split(":"), {}, 0
    for name, kind, width in zip(fields[::3], fields[1::3], map(int, fields[2::3]), strict=True):
        if name in columns:
            raise LineError(f"Properties lists '{name}' twice")
        columns[name], start = Column(name, kind.upper(), start, width), start + width
    names = {name.lower(): name for name in columns}
    species, positions = (
        next((columns.pop(names[name]) for name in spellings if name in names), None)
        for spellings in (("species", "z"), ("pos", "positions"))
    )
    is_placed = positions is not None and positions.kind in "RI" and positions.width == 3
    if species is None or positions is None or species.width != 1 or not is_placed:
        raise LineError("Properties must list species:S:1 and pos:R:3")
    return Layout(properties, start, species, positions, list(columns.values()))


def parse_extxyz(lines: Lines, most_atoms: int = MOST_ATOMS) -> Iterator[Record]:
    for first in lines:
        count, start, comment = atom_count(first, most_atoms), lines.number, lines.raw()
        if comment is None:
            raise CutOff(f"it ends before the {count} atoms that line {start} announces")
        try:
            info = parse_keys(comment)
            cell, pbc = parse_cell(info.pop("Lattice", None), info.pop("pbc", None))
        except ValueError as error:
            raise LineError(f"Cannot read the keys and values ({error})") from None
        layout = parse_layout(str(info.pop("Properties", "species:S:1:pos:R:3")))
        places: Any = range(start + 2, start + 2 + count)
        if (words := lines.table(count, layout.width)) is None:
            words, places = checked_table(lines, count, start, layout)
        positions = values_of(layout.positions, words, places)
        columns = {column.name: values_of(column, words, places) for column in layout.others}
        names = words[layout.species.start :: layout.width]
        try:
            numbers = list(map(ELEMENTS.__getitem__, names))
        except KeyError:
            numbers = list(map(to_element, names, places))
        yield Record(numbers, positions, cell, pbc, info, columns, start + 1)


def checked_table(
    lines: Lines, count: int, start: int, layout: Layout
) -> tuple[list[str], list[int]]:
    """The atoms' words and their lines, read line by line."""
    rows, places = list[list[str]](), []
    while len(rows) < count:
        row = next(lines, None)
        if row is None:
            raise CutOff(f"it ends before the {count} atoms that line {start} announces")
        if row.isdecimal() and not lines.is_unfinished:
            raise LineError(f"The next frame starts before {count} atoms are listed", start)
        rows.append(row.split())
        places.append(lines.number)
    lines.require_all_digits([words[-1] for words in rows])
    for words, line in zip(rows, places, strict=True):
        if len(words) != layout.width:
            raise LineError(
                f"Found {len(words)} columns, but {layout.properties} makes {layout.width}", line
            )
    return [word for words in rows for word in words], places


def values_of(column: Column, words: list[str], places: list[int]) -> np.ndarray:
    _, kind, start, width = column
    stride, own = len(words) // len(places), []
    for first in range(start, start + width):
        own += words[first::stride]
    values = plain_floats(own) if kind == "R" else None
    if values is None:
        values = np.array([to_value(column, *pair) for pair in zip(own, cycle(places))])
    return values if width == 1 else values.reshape(width, -1).T


def plain_floats(words: list[str]) -> np.ndarray | None:
    """Through a JSON parser, in a third of Python's time. None if that cannot read them."""
    text = f"[{','.join(words)} ]"
    try:
        values = FLOATS.validate_json(text, strict=True)
    except ValueError:
        return None
    has_minus_zero = "-0," in text or "-0 " in text  # which it would take for the integer 0
    return np.array(values) if len(values) == len(words) and not has_minus_zero else None


def to_value(column: Column, word: str, line: int) -> Any:
    try:
        return COLUMN_TYPES[column.kind](word)
    except ValueError:
        raise LineError(f"'{column.name}' must be numbers, not {word!r}", line) from None


def to_element(word: str, line: int) -> int:
    is_number = word.isdecimal() and 0 < int(word[:4]) < len(chemical_symbols)
    return int(word) if is_number else element(word, line)


def with_lammps_stress(found: Record, options: ReadOptions) -> Record:
    """LAMMPS's `dump extxyz` calls its pressure tensor Stress. It is in bar, or atm for `real`."""
    info = found.info
    is_lammps = "Timestep" in info and "Stress" in info
    if is_lammps and not options.stress_unit and options.stress_sign == "usual":
        info["Stress"] = [-to_float(word) for word in str(info["Stress"]).split()]
        info["stress_unit"] = "atm" if options.energy_unit == "kcal/mol" else "bar"
        is_moving = to_float(info.get("Temperature", info["Timestep"])) != 0
        info[KINETIC_STRESS] = is_moving or bool(np.any(found.columns.get("vel", 0)))
    return found
