"""The output of Quantum ESPRESSO's pw.x: single points, relaxations and dynamics."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchmlip.data.formats.common import Record, record, require_volume, symmetric
from torchmlip.data.text import (
    CutOff,
    LineError,
    Lines,
    atom_count,
    fixed_width_words,
    labelled_element,
    numbers,
)
from torchmlip.data.units import BOHR, RYDBERG, factor_of

logger = logging.getLogger(__name__)

# Each of these, and each card, ends the frame before it.
NEW_RUN = ("program pwscf", "bravais-lattice index")
CARD = re.compile(r"(cell_parameters|atomic_positions)(?! ?:)")  # with a colon, it is a remark
ENERGY = re.compile(r"!+ ?total energy ?= ?(\S+) (\S+)")
VOLUME = re.compile(r"(?:new )?unit-cell volume ?= ?([\d.]+) ")


def in_brackets(line: str, row: int) -> list[float]:
    """The vector of a line such as `a(2) = ( 0.0 0.5 0.5 )`, whose number must fit its row."""
    if (index := re.search(r"\( ?(\d+)\) ?=", line)) and int(index[1]) != row + 1:
        raise LineError(f"Expected row {row + 1} of the table here")
    return numbers(fixed_width_words(line.rpartition("(")[2].partition(")")[0]), 3)


class Geometry:
    """The latest cell and atoms that the output has printed, in Å."""

    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        self.count, self.alat = 0, 0.0
        self.cell = self.positions = np.zeros((0, 3))
        self.elements: list[int] = []
        self.fixed: list[bool] | None = None
        self.volume: float | None = None
        self.is_printed = False  # a restart moves the atoms without saying where

    def update(self, line: str) -> None:
        take = self.lines.take_whole
        if line.startswith("program pwscf"):
            self.cell, self.elements, self.fixed = np.zeros((0, 3)), [], None
        elif line.startswith("number of atoms/cell"):
            self.count = atom_count(line.partition("=")[2].strip())
        elif found := VOLUME.match(line):
            self.volume = BOHR**3 * numbers([found[1]], 1)[0]
        elif line.startswith("celldm(1)"):
            self.alat = BOHR * numbers(line.partition("=")[2].split()[:1], 1)[0]
        elif line.startswith("crystal axes"):
            self.cell = self.alat * np.array([in_brackets(take(), n) for n in range(3)])
        elif line.startswith("site n.") and "cryst" not in line:
            rows = [(in_brackets(row := take(), n), row.split()[1]) for n in range(self.count)]
            self.elements = [labelled_element(label) for _, label in rows]
            self.positions = self.alat * np.array([position for position, _ in rows])
            self.is_printed = True
        elif line.startswith("atomic positions read from"):
            self.is_printed = False
        elif card := CARD.match(line):
            (self.read_cell if card[1] == "cell_parameters" else self.read_atoms)(line)

    def read_cell(self, heading: str) -> None:
        given = re.search(r"alat ?= ?([\d.]+)", heading)
        scale = BOHR * numbers([given[1]], 1)[0] if given else self.scale(heading)
        rows = [numbers(fixed_width_words(self.lines.take_whole()), 3) for _ in range(3)]
        self.cell = scale * np.array(rows)

    def read_atoms(self, heading: str) -> None:
        basis = self.cell if "crystal" in heading else self.scale(heading) * np.eye(3)
        table = [
            (words := fixed_width_words(self.lines.take_whole()), numbers(words[1:4], 3))
            for _ in range(self.count)
        ]
        if [labelled_element(words[0]) for words, _ in table] != self.elements or len(basis) != 3:
            raise LineError("These atoms are not those of the header, or the header is missing")
        self.positions = np.array([position for _, position in table]) @ basis
        fixed = [words[4:7] == ["0"] * 3 for words, _ in table]
        self.fixed, self.is_printed = fixed if any(fixed) else None, True

    def scale(self, heading: str) -> float:
        for unit, scale in (("angstrom", 1.0), ("bohr", BOHR), ("alat", self.alat)):
            if unit in heading:
                return scale
        raise LineError("The card names no unit")

    def frame(self) -> dict[str, Any]:
        """For an energy that was just printed."""
        if not self.elements or len(self.cell) != 3 or not self.alat:
            raise LineError("The header, with the cell and the atoms, is missing")
        if self.volume is not None:
            require_volume(self.cell, self.volume, 1e-4)
        parts = {"elements": self.elements, "positions": self.positions, "cell": self.cell}
        return parts | {"fixed": self.fixed}


def parse_espresso(lines: Lines) -> Iterator[Record]:
    geometry, step, has_ended = Geometry(lines), dict[str, Any](), False
    left_out: Counter[str] = Counter()
    is_refining = False  # a hybrid functional's loop has begun, and has no energy yet
    for line in map(str.lower, lines):
        if line.startswith((*NEW_RUN, "job done")) or CARD.match(line):
            has_ended = line.startswith("job done")
            if "free_energy" in step and geometry.is_printed:
                yield record(**step)
            elif "free_energy" in step:
                left_out["ran on positions from a restart file, which the output lacks"] += 1
            elif is_refining:
                left_out["stopped within the loop of the exact exchange"] += 1
            step, is_refining = {}, False
        if lines.is_unfinished:
            break
        if found := ENERGY.match(line):  # with smearing, it includes -TS
            if "forces" in step:
                raise LineError("A second energy follows the forces, without new positions")
            step = geometry.frame() | {"free_energy": numbers([found[1]], 1)[0]}
            step["free_energy"] *= factor_of(found[2], "energy")
        elif line.startswith("exx: now go back to refine"):
            step, is_refining = {}, True
        elif line.startswith("forces acting on atoms") and "forces" not in step:
            require_unit(line, "ry/au")
            step["forces"] = RYDBERG / BOHR * parse_forces(lines, geometry.count)
        elif line.startswith("total stress"):
            require_unit(line, "ry/bohr**3")
            rows = [numbers(fixed_width_words(lines.take_whole())[:3], 3) for _ in range(3)]
            step["stress"] = -RYDBERG / BOHR**3 * symmetric(rows, 1e-7)
        elif line.startswith("convergence not achieved"):
            step, is_refining = {}, False
            left_out["did not converge"] += 1
        else:
            geometry.update(line)
    for cause, count in left_out.items():
        logger.warning(f"{lines.path}: {count} step(s) {cause}, and are left out.")
    if not has_ended:
        if {"free_energy", "stress"} <= step.keys() and geometry.is_printed:
            yield record(**step)  # the stress is printed last
        raise CutOff


def require_unit(heading: str, unit: str) -> None:
    if unit not in heading:
        raise LineError(f"Expected the unit {unit} here")


def parse_forces(lines: Lines, count: int) -> np.ndarray:
    rows: list[list[float]] = []
    while len(rows) < count:
        line = lines.take_whole().lower()
        if line.startswith(f"atom {len(rows) + 1} type"):
            rows.append(numbers(fixed_width_words(line.partition("=")[2]), 3))
        elif rows or line.startswith("atom "):  # only before the table can there be remarks
            raise LineError(f"Expected the force on atom {len(rows) + 1} of {count}")
    return np.array(rows)
