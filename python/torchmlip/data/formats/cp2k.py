"""CP2K: a single point's output, or a run's output with the trajectory files beside it."""

import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchmlip.data.formats.common import Record, parse_text, record
from torchmlip.data.formats.cp2k_output import Evaluation, parse_evaluations, project_of
from torchmlip.data.frames import KINETIC_STRESS
from torchmlip.data.text import (
    CutOff,
    LineError,
    Lines,
    atom_count,
    labelled_element,
    numbers,
    plain_name,
)
from torchmlip.data.units import BOHR, HARTREE, STRESSES
from torchmlip.errors import MLIPError

logger = logging.getLogger(__name__)

SNAPSHOT_TITLE = re.compile(r"(?i)i ?= ?(\d+),.*\be ?= ?(\S+)$")
SAME_ENERGY = 2e-9  # eV; trajectories round to 1e-10 Hartree
SINGLE_POINTS = ("energy", "energy_force", "wavefunction_optimization")


class Snapshot(NamedTuple):
    step: int
    values: np.ndarray  # [atoms, 3], or the columns of a table after the step and the time
    energy: float = 0.0
    elements: tuple[int, ...] = ()


def parse_snapshots(lines: Lines) -> Iterator[Snapshot]:
    for first in lines:
        count = atom_count(first)
        if (title := SNAPSHOT_TITLE.match(lines.take_whole())) is None:
            raise LineError("Expected CP2K's title, 'i = STEP, ... E = ENERGY'")
        energy, elements, rows, column = HARTREE * numbers([title[2]], 1)[0], [], [], []
        for _ in range(count):
            name, *words = lines.take().split()
            elements.append(labelled_element(name))
            rows.append(numbers(words[:3], 3))
            column.append(words[2])
        lines.require_all_digits(column)
        yield Snapshot(int(title[1]), np.array(rows), energy, tuple(elements))


def parse_table(lines: Lines) -> Iterator[Snapshot]:
    for line in lines:
        if not line.startswith("#"):
            step, _, *values = numbers(words := line.split()[:11], 11)
            lines.require_all_digits(words[2:])
            yield Snapshot(int(step), np.reshape(values, (3, 3)))


class Companion:
    """A file that has some of the trajectory's steps, if it exists."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        parse = parse_snapshots if path and ".xyz" in plain_name(path) else parse_table
        self._snapshots: Iterator[Snapshot] = parse_text(path, parse) if path else iter(())
        self._next = next(self._snapshots, None)

    def at(self, step: int) -> Snapshot | None:
        while self._next is not None and self._next.step < step:
            self._next = next(self._snapshots, None)
        if self._next is None or self._next.step > step:
            return None
        found, self._next = self._next, None
        with suppress(CutOff):  # which loses only later steps, and the caller reports those
            self._next = next(self._snapshots, None)
        return found


def read_cp2k(path: Path) -> Iterator[Record]:
    evaluations = parse_text(path, parse_evaluations)
    first = next(evaluations, None)
    if first is None:
        return
    header, evaluations = first.header, chain([first], evaluations)
    if not header.cell.any():
        raise MLIPError(f"{path} does not print the cell. Run CP2K with PRINT_LEVEL MEDIUM.")
    if header.settings.get("run type") in SINGLE_POINTS:
        yield from single_points(path, evaluations)
    else:
        yield from trajectory(path, first, evaluations)
    if not header.is_converged:
        logger.warning(
            f"{path} says 'SCF run NOT converged', so some labels may be wrong. They are kept; "
            "remove those frames or compute them again."
        )


def single_points(path: Path, evaluations: Iterator[Evaluation]) -> Iterator[Record]:
    for found in evaluations:
        header = found.header
        if not header.elements:
            raise MLIPError(f"{path} does not print the atoms. Run CP2K with PRINT_LEVEL MEDIUM.")
        labels = {"free_energy": found.energy, "forces": found.forces, "stress": found.stress}
        yield record(header.elements, header.positions, header.cell, header.pbc, **labels)


def until_cut_off(evaluations: Iterator[Evaluation]) -> Iterator[Evaluation]:
    with suppress(CutOff):
        yield from evaluations


def trajectory(
    path: Path, first: Evaluation, evaluations: Iterator[Evaluation]
) -> Iterator[Record]:
    header = first.header
    project = project_of(path)
    beside = {plain_name(file): file for file in path.parent.iterdir()}
    positions = beside.get(f"{project}-pos-1.xyz")
    forces, cells, pressures = (
        Companion(beside.get(project + ending)) for ending in ("-frc-1.xyz", "-1.cell", "-1.stress")
    )
    if positions is None or (header.has_moving_cell and cells.path is None):
        missing = f"{project}-pos-1.xyz" if positions is None else f"{project}-1.cell"
        raise MLIPError(f"{path} is a run of several steps. Put its {missing} beside it.")
    printed, incomplete = until_cut_off(evaluations), 0
    for snapshot in parse_text(positions, parse_snapshots):
        # The output also lists trial steps, and those that the trajectory skips.
        same = next((e for e in printed if abs(e.energy - snapshot.energy) < SAME_ENERGY), None)
        force, cell, pressure = (other.at(snapshot.step) for other in (forces, cells, pressures))
        labels: dict[str, Any] = {"forces": same.forces, "stress": same.stress} if same else {}
        if force is not None:
            if force.elements != snapshot.elements or force.energy != snapshot.energy:
                raise MLIPError(
                    f"{positions} and {forces.path} differ in the atoms or the energy of step "
                    f"{snapshot.step}. They must come from one run."
                )
            labels["forces"] = HARTREE / BOHR * force.values
        if (forces.path and force is None) or (header.has_moving_cell and cell is None):
            incomplete += 1
            continue
        if labels.get("stress") is None and pressure is not None:
            labels["stress"] = -STRESSES["bar"] * pressure.values
            labels[KINETIC_STRESS] = header.settings.get("run type") == "md" or None
        box = header.cell if cell is None else cell.values
        yield record(
            snapshot.elements,
            snapshot.values,
            box,
            header.pbc,
            free_energy=snapshot.energy,
            **labels,
        )
    if incomplete:
        logger.warning(f"{positions}: {incomplete} step(s) without forces or a cell are left out.")
