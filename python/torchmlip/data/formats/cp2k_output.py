"""CP2K's main output: its header, and the energy, forces and stress of each evaluation."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from ase.geometry import cellpar_to_cell

from torchmlip.data.formats.common import require_volume, symmetric
from torchmlip.data.text import (
    CutOff,
    LineError,
    Lines,
    atom_count,
    element,
    fixed_width_words,
    numbers,
    open_lines,
)
from torchmlip.data.units import BOHR, factor_of

# SIRIUS follows this line with two alike, for the gap and for the free energy.
ENERGY = re.compile(r"energy\| total force_eval \(.*?\) (free )?energy [\[(](.+?)[\])]:? ?(\S+)$")
FORCES_HEADING = re.compile(r"(?:atomic forces in|forces\| atomic forces) \[(.+)\]")
STRESS_HEADING = re.compile(r"(?:stress\| \w+ |numerical )?stress tensor \[(.+)\]")
CELL_VOLUME = re.compile(r"cell\| volume \[(\w+)\^3\]: ?(\S+)")
CELL_VECTOR = re.compile(r"cell\| vector ([abc]) \[(\w+)\]?:?(.*?)\|[abc]\| ?= ?(\S+)")
MD_CELL = re.compile(
    r"(?:md(?:_ini)?\| cell (lengths|angles) |(?:initial )?cell (lnths|angls))\[(\w+)\] ?=?(.*)"
)
GRID_VOLUME = re.compile(r"pw_grid\| volume element .* volume \(a\.u\.\^3\) ?([\d.]+)$")
SETTING = re.compile(r"(?:global|md|md_par)\| (project name|run type|ensemble type) (.+)")
PERIODICITY = re.compile(r"(?:cell|poisson)\| periodicity (\w+)")
OPTIMISATION_STEP = re.compile(r"optimization step: ?(\d+)")
STEP_SUMMARY = re.compile(r"opt\| step number|-+ informations at step")
SINGLE_POINTS = ("energy", "energy_force", "wavefunction_optimization")


def sharpened(rounded: np.ndarray, lengths: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """CP2K prints a cell's vectors with three decimals, but its lengths and angles with more."""
    exact = cellpar_to_cell([*lengths, *angles])
    if np.triu(rounded, 1).any() or (rounded.diagonal() < 0).any():
        exact = exact * [1, 1, np.sign(np.linalg.det(rounded))]
        left, _, right = np.linalg.svd(exact.T @ rounded)
        exact = exact @ left @ right
    if np.abs(exact - rounded).max() > 2e-3 + 1e-5 * lengths.max():
        raise LineError("The cell's vectors do not fit its lengths and angles")
    return exact


@dataclass
class Header:
    path: Path
    settings: dict[str, str] = field(default_factory=dict)  # in lower case
    cell: np.ndarray | None = None  # the first one
    grid_volume: float = 0.0  # of the first grid
    periodic: str = ""  # such as "xy"
    count: int = 0
    elements: list[int] = field(default_factory=list)
    positions: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # the first ones
    searches_lines: bool = False  # as conjugate gradients do
    is_converged: bool = True
    has_ended: bool = False

    @property
    def pbc(self) -> list[bool]:
        return [axis in (self.periodic or "xyz") for axis in "xyz"]

    @property
    def is_single_point(self) -> bool:
        return self.settings.get("run type") in SINGLE_POINTS

    @property
    def has_moving_cell(self) -> bool:
        ensemble = self.settings.get("ensemble type", "")
        return self.settings.get("run type") == "cell_opt" or ensemble.startswith(("np", "msst"))


@dataclass
class Evaluation:
    header: Header  # of its run
    energy: float  # that of the trajectory's titles
    free_energy: float
    index: int  # in its run
    cell: np.ndarray | None  # if one was printed since the evaluation before
    grid_volume: float  # that of the latest grid
    step: int  # of an optimisation
    ends_step: bool = False
    forces: np.ndarray | None = None
    stress: np.ndarray | None = None
    lengths: np.ndarray | None = None  # of the cell, in dynamics
    angles: np.ndarray | None = None


def settings_of(path: Path) -> dict[str, str]:
    """Of the first run in an output, in lower case."""
    settings = {}
    with open_lines(path) as lines:
        for line in map(str.lower, lines):
            if found := SETTING.match(line):
                settings[found[1]] = found[2]
            if {"run type", "project name"} <= settings.keys() or line.startswith("energy|"):
                break
    return {"project name": "project"} | settings


def factor(unit: str, quantity: str) -> float:
    try:
        return factor_of(unit, quantity)
    except ValueError:
        raise LineError(f"Cannot convert from the unit '{unit}'") from None


def table_rows(lines: Lines, names: list[str]) -> Iterator[list[str]]:
    """The words of each row, after the line of column titles. Each must start with its name."""
    lines.take()
    for name in names:
        words = fixed_width_words(lines.take_whole().lower())
        words = words[words[0].endswith("|") :]
        if words[0] != name and "*" not in words[0]:
            raise LineError(f"Expected row {name} of the table here")
        yield words


def atom_rows(lines: Lines, count: int) -> Iterator[list[str]]:
    if not count:
        raise LineError("The number of atoms is missing before this table")
    return table_rows(lines, [str(index + 1) for index in range(count)])


def parse_cell(first: str, lines: Lines, volume: float | None) -> np.ndarray:
    """From the line of the first vector to that of the last angle."""
    vectors, lengths = [], []
    for index, axis in enumerate("abc"):
        found = CELL_VECTOR.match(lines.take_whole().lower() if index else first)
        if found is None or found[1] != axis:
            raise LineError(f"Expected the cell's vector {axis} here")
        *vector, length = numbers([*fixed_width_words(found[3]), found[4]], 4)
        vectors.append(factor(found[2], "length") * np.array(vector))
        lengths.append(factor(found[2], "length") * length)
    angles = []
    for name in ("alpha", "beta", "gamma"):
        if name not in (line := lines.take_whole().lower()):
            raise LineError(f"Expected the cell's angle {name} here")
        angles += numbers(line.split()[-1:], 1)
    cell = sharpened(np.array(vectors), np.array(lengths), np.array(angles))
    if volume is not None:
        require_volume(cell, volume, 1e-3 * volume)  # old versions round the lengths too
    return cell


class Output:
    """Follows the lines of an output, which may hold several runs."""

    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        self.header = Header(lines.path)
        self.last: Evaluation | None = None
        self.cell: np.ndarray | None = None
        self.volume: float | None = None
        self.grid_volume, self.step = 0.0, 0

    def evaluation(self, energy: float) -> Evaluation:
        index = 0 if self.last is None else self.last.index + 1
        cell, self.cell = self.cell, None
        return Evaluation(self.header, energy, energy, index, cell, self.grid_volume, self.step)

    def read_header(self, line: str) -> None:
        header, lines = self.header, self.lines
        if found := SETTING.match(line):
            header.settings[found[1]] = found[2]
        elif found := CELL_VOLUME.match(line):
            self.volume = factor(found[1], "length") ** 3 * numbers([found[2]], 1)[0]
        elif line.startswith("cell| vector"):
            self.cell, self.volume = parse_cell(line, lines, self.volume), None
            if self.last is None:
                header.cell = self.cell
        elif found := GRID_VOLUME.match(line):
            self.grid_volume = BOHR**3 * numbers([found[1]], 1)[0]
            if self.last is None:
                header.grid_volume = self.grid_volume
        elif (found := PERIODICITY.match(line)) and header.periodic in ("", "xyz"):
            header.periodic = found[1]
        elif found := OPTIMISATION_STEP.match(line):
            self.step = int(found[1])
        elif line.startswith("*** conjugate gradients"):
            header.searches_lines = True
        elif "scf run not converged" in line:
            header.is_converged = False
        elif line.startswith("- atoms:"):
            header.count = atom_count(line.partition(":")[2].strip())
        elif line.startswith("module") and "atomic coordinates in" in line:
            rows = [(numbers(w[4:7], 3), element(w[2])) for w in atom_rows(lines, header.count)]
            header.elements = [number for _, number in rows]
            header.positions = factor(line.split()[-1], "length") * np.array([x for x, _ in rows])

    def read_labels(self, line: str, last: Evaluation) -> None:
        if found := FORCES_HEADING.match(line):
            if last.forces is not None:
                raise LineError("These forces have no energy of their own before them")
            first, count = 1 if line.startswith("forces|") else 3, self.header.count
            rows = [numbers(w[first : first + 3], 3) for w in atom_rows(self.lines, count)]
            last.forces = factor(found[1], "forces") * np.array(rows)
        elif found := STRESS_HEADING.match(line):
            rows = [numbers(words[-3:], 3) for words in table_rows(self.lines, list("xyz"))]
            tensor = -factor(found[1], "stress") * np.array(rows)
            last.stress = symmetric(tensor, 1e-3) if last.stress is None else last.stress
        elif found := MD_CELL.match(line):
            values = np.array(numbers(found[4].split(), 3))
            if found[3] == "deg":
                last.angles = values
            else:
                last.lengths = factor(found[3], "length") * values
        elif STEP_SUMMARY.match(line):
            last.ends_step = True
        else:
            self.read_header(line)


def parse_evaluations(lines: Lines) -> Iterator[Evaluation]:
    output = Output(lines)
    for line in map(str.lower, lines):
        last = output.last
        if "program ended at" in line:
            output.header.has_ended = True
        elif lines.is_unfinished:
            break
        elif line.startswith("cp2k| version string"):  # a restart appends to the file
            yield from [last] if last is not None and is_whole(last) else []
            output = Output(lines)
        elif found := ENERGY.match(line):  # with smearing, Quickstep's includes -TS
            energy = factor(found[2], "energy") * numbers([found[3]], 1)[0]
            if found[1] and last is not None:
                last.free_energy = energy
            elif not found[1]:
                yield from [last] if last is not None else []
                output.last = output.evaluation(energy)
        elif last is None:
            output.read_header(line)
        else:
            output.read_labels(line, last)
    if output.last is not None and is_whole(output.last):
        yield output.last
    if not output.header.has_ended:
        raise CutOff


def is_whole(last: Evaluation) -> bool:
    """The stress is printed last. A trajectory says for itself which of its steps are whole."""
    return last.header.has_ended or not last.header.is_single_point or last.stress is not None
