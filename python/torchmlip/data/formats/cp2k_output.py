"""CP2K's main output: its header, and the energy, forces and stress of each evaluation."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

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
from torchmlip.data.units import BOHR, HARTREE, LENGTHS, STRESSES, unit_name

STRESS_HEADING = re.compile(r"(?:stress\| \w+ |numerical )?stress tensor \[(.+)\]")
CELL_VECTOR = re.compile(r"cell\| vector ([abc]) \[(\w+)\]?:?(.*?)\|")
SETTING = re.compile(r"(?:global|md|md_par)\| (project name|run type|ensemble type) (.+)")
PERIODICITY = re.compile(r"(?:cell|poisson)\| periodicity (\w+)")


@dataclass
class Header:
    settings: dict[str, str] = field(default_factory=dict)  # in lower case
    cell: np.ndarray = field(default_factory=lambda: np.zeros((3, 3)))
    periodic: str = ""  # such as "xy"
    count: int = 0
    elements: list[int] = field(default_factory=list)
    positions: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # the first ones
    is_converged: bool = True

    @property
    def pbc(self) -> list[bool]:
        return [axis in (self.periodic or "xyz") for axis in "xyz"]

    @property
    def has_moving_cell(self) -> bool:
        ensemble = self.settings.get("ensemble type", "")
        return self.settings.get("run type") == "cell_opt" or ensemble.startswith(("np", "msst"))


@dataclass
class Evaluation:
    header: Header  # of its run
    energy: float
    forces: np.ndarray | None = None
    stress: np.ndarray | None = None


def project_of(path: Path) -> str:
    """The name, in lower case, that starts the names of a run's other files."""
    with open_lines(path) as lines:
        settings = filter(None, (SETTING.match(line.lower()) for line in lines))
        return next((found[2] for found in settings if found[1] == "project name"), "project")


def factor_of(unit: str, units: dict[str, float]) -> float:
    try:
        return units[unit_name(unit, units)]
    except ValueError:
        raise LineError(f"Cannot convert from the unit '{unit}'") from None


def table_rows(lines: Lines, count: int) -> Iterator[list[str]]:
    """The words of each atom's line, after the line of column titles."""
    lines.take()
    for _ in range(count):
        yield fixed_width_words(lines.take_whole())


def read_header_line(header: Header, line: str, lines: Lines) -> None:
    if found := SETTING.match(line):
        header.settings[found[1]] = found[2]
    elif found := CELL_VECTOR.match(line):
        vector = np.array(numbers(fixed_width_words(found[3]), 3))
        header.cell["abc".index(found[1])] = factor_of(found[2], LENGTHS) * vector
    elif (found := PERIODICITY.match(line)) and header.periodic in ("", "xyz"):
        header.periodic = found[1]
    elif "scf run not converged" in line:
        header.is_converged = False
    elif line.startswith("- atoms:"):
        header.count = atom_count(line.partition(":")[2].strip())
    elif line.startswith("module") and "atomic coordinates in" in line:
        rows = [
            (numbers(words[4:7], 3), element(words[2])) for words in table_rows(lines, header.count)
        ]
        header.elements = [number for _, number in rows]
        header.positions = factor_of(line.split()[-1], LENGTHS) * np.array([x for x, _ in rows])


def parse_evaluations(lines: Lines) -> Iterator[Evaluation]:
    header, last, has_ended = Header(), None, False
    for line in map(str.lower, lines):
        if "program ended at" in line:
            has_ended = True
        elif lines.is_unfinished:
            break
        elif line.startswith("cp2k| version string"):  # a restart appends to the file
            header, has_ended = Header(), False
        elif line.startswith("energy| total force_eval"):  # with smearing, it includes -TS
            if last is not None:
                yield last
            last = Evaluation(header, HARTREE * numbers(line.split()[-1:], 1)[0])
        elif last is not None and line.startswith(("atomic forces in", "forces| atomic forces")):
            if not re.search(r"\[(a\.u\.|hartree/bohr)\]", line):
                raise LineError("Forces must be printed in atomic units")
            first = 2 if line.startswith("forces|") else 3
            rows = [numbers(w[first : first + 3], 3) for w in table_rows(lines, header.count)]
            last.forces = HARTREE / BOHR * np.array(rows)
        elif last is not None and (found := STRESS_HEADING.match(line)):
            rows = [numbers(words[-3:], 3) for words in table_rows(lines, 3)]
            last.stress = -factor_of(found[1], STRESSES) * np.array(rows)
        else:
            read_header_line(header, line, lines)
    is_dynamics = header.settings.get("run type") == "md"  # whose forces are in another file
    if last is not None and (has_ended or is_dynamics or last.stress is not None):
        yield last
    if not has_ended:
        raise CutOff
