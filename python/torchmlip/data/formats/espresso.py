"""The output of Quantum ESPRESSO's pw.x: single points, relaxations and dynamics."""

import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchmlip.data.formats.common import Record, record
from torchmlip.data.text import (
    CutOff,
    LineError,
    Lines,
    atom_count,
    fixed_width_words,
    labelled_element,
    numbers,
)
from torchmlip.data.units import BOHR, RYDBERG

logger = logging.getLogger(__name__)

# Each ends the frame before it.
NEW_GEOMETRY = ("program pwscf", "bravais-lattice index", "cell_parameters", "atomic_positions")
ENERGY = re.compile(r"!+ ?total energy ?= ?(\S+) ry")


def in_brackets(line: str) -> list[float]:
    return numbers(fixed_width_words(line.rpartition("(")[2].partition(")")[0]), 3)


class Geometry:
    """The latest cell and atoms that the output has printed, in Å."""

    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        self.count, self.alat = 0, 0.0
        self.cell = self.positions = np.zeros((0, 3))
        self.elements: list[int] = []
        self.fixed: list[bool] | None = None

    def update(self, line: str) -> None:
        take = self.lines.take_whole
        if line.startswith("number of atoms/cell"):
            self.count = atom_count(line.partition("=")[2].strip())
        elif line.startswith("celldm(1)"):
            self.alat = BOHR * numbers(line.partition("=")[2].split()[:1], 1)[0]
        elif line.startswith("crystal axes"):
            self.cell = self.alat * np.array([in_brackets(take()) for _ in range(3)])
        elif line.startswith("site n.") and "cryst" not in line:
            rows = [(in_brackets(row := take()), row.split()[1]) for _ in range(self.count)]
            self.elements = [labelled_element(label) for _, label in rows]
            self.positions = self.alat * np.array([position for position, _ in rows])
        elif line.startswith("cell_parameters"):
            given = re.search(r"alat ?= ?([\d.]+)", line)
            scale = BOHR * numbers([given[1]], 1)[0] if given else self.scale(line)
            self.cell = scale * np.array([numbers(fixed_width_words(take()), 3) for _ in range(3)])
        elif line.startswith("atomic_positions"):
            basis = self.cell if "crystal" in line else self.scale(line) * np.eye(3)
            table = [(w := take().split(), numbers(w[1:4], 3)) for _ in range(self.count)]
            self.positions = np.array([position for _, position in table]) @ basis
            fixed = [words[4:7] == ["0"] * 3 for words, _ in table]
            self.fixed = fixed if any(fixed) else None

    def scale(self, heading: str) -> float:
        for unit, scale in (("angstrom", 1.0), ("bohr", BOHR), ("alat", self.alat)):
            if unit in heading:
                return scale
        raise LineError("The card names no unit")

    def with_labels(self, labels: dict[str, Any]) -> Record:
        if not self.elements or len(self.cell) != 3 or not self.alat:
            raise LineError("The header, with the cell and the atoms, is missing")
        return record(self.elements, self.positions, self.cell, fixed=self.fixed, **labels)


def parse_espresso(lines: Lines) -> Iterator[Record]:
    geometry = Geometry(lines)
    labels: dict[str, Any] = {}
    has_ended, failures = False, 0
    for line in map(str.lower, lines):
        if line.startswith((*NEW_GEOMETRY, "job done")):
            has_ended = line.startswith("job done")
            if "free_energy" in labels:
                yield geometry.with_labels(labels)
            labels = {}
        if lines.is_unfinished:
            break
        if found := ENERGY.match(line):  # with smearing, it includes -TS
            labels = {"free_energy": RYDBERG * numbers([found[1]], 1)[0]}
        elif line.startswith("forces acting on atoms") and "forces" not in labels:
            labels["forces"] = RYDBERG / BOHR * parse_forces(lines, geometry.count)
        elif line.startswith("total stress"):
            rows = [numbers(fixed_width_words(lines.take_whole())[:3], 3) for _ in range(3)]
            labels["stress"] = -RYDBERG / BOHR**3 * np.array(rows)
        elif line.startswith("convergence not achieved"):
            labels, failures = {}, failures + 1
        else:
            geometry.update(line)
    if failures:
        logger.warning(f"{lines.path}: {failures} step(s) did not converge, and are left out.")
    if not has_ended:
        if {"free_energy", "stress"} <= labels.keys():  # the stress is printed last
            yield geometry.with_labels(labels)
        raise CutOff


def parse_forces(lines: Lines, count: int) -> np.ndarray:
    rows: list[list[float]] = []
    while len(rows) < count:
        line = lines.take_whole().lower()
        if line.startswith("atom"):
            rows.append(numbers(fixed_width_words(line.partition("=")[2]), 3))
        elif rows:  # only before the table can there be remarks
            raise LineError(f"Expected the forces on {count} atoms, and found {len(rows)}")
    return np.array(rows)
