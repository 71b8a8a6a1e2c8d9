"""VASP's OUTCAR. Steps that print no forces, and those of VASP's own force field, are no frames."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchmlip.data.formats.common import (
    Record,
    record,
    require_volume,
    warn_of_fixed_density,
    warn_of_unconverged,
)
from torchmlip.data.text import (
    CutOff,
    LineError,
    Lines,
    atom_count,
    fixed_width_words,
    labelled_element,
    numbers,
)
from torchmlip.data.units import STRESSES

logger = logging.getLogger(__name__)

VERSION = re.compile(r"vasp\.(\d+)\.?(\d*)")
ITERATION = re.compile(r"-+ iteration ?[\d*]+ ?\( ?(\d+)\)")
SETTING = re.compile(r"(nelm|icharg|ialgo) ?= ?(\d+)[; ]")
ION_COUNT = re.compile(r"number of dos .* nions ?= ?(\S+)")
ENERGY = re.compile(r"free energy toten ?= ?(\S+) ev")
TENSOR_ORDER = [[0, 3, 5], [3, 1, 4], [5, 4, 2]]  # from xx, yy, zz, xy, yz, zx


def fixed_density_setting(settings: dict[str, Any]) -> str:
    """The one that keeps a run from being self-consistent, if there is one."""
    if settings.get("icharg", 0) >= 10:
        return f"ICHARG = {settings['icharg']:.0f}"
    return f"IALGO = {algorithm:.0f}" if (algorithm := settings.get("ialgo")) in (2, 3) else ""


@dataclass
class Run:
    """What the header says, and the cell."""

    may_print_energy_first: bool = False  # before the forces, as VASP 4 and early 5.2 do
    prints_energy_first: bool | None = None  # as the first step shows
    names: list[str] = field(default_factory=list)
    ions: int = 0
    elements: list[int] = field(default_factory=list)
    settings: dict[str, int] = field(default_factory=dict)
    cell: list[list[float]] | None = None
    volume: float | None = None

    def read(self, line: str, lines: Lines) -> None:
        if line.startswith("potcar:") and not self.elements:
            self.names += line.split()[2:3]
        elif found := ION_COUNT.match(line):
            self.ions = atom_count(found[1])
        elif line.startswith("ions per type"):
            self.elements = parse_elements(self.names, line.partition("=")[2].split(), self.ions)
        elif found := SETTING.match(line + " "):
            self.settings[found[1]] = int(found[2])
        elif line.startswith("volume and basis-vectors are now"):
            self.cell = None
        elif line.startswith("volume of cell") and not lines.is_unfinished and "*" not in line:
            self.volume = numbers(line.partition(":")[2].split(), 1)[0]
        elif line.startswith("direct lattice vectors"):
            self.cell = [numbers(fixed_width_words(lines.take_whole())[:3], 3) for _ in range(3)]
            require_volume(self.cell, self.volume or abs(np.linalg.det(self.cell)), 0.01)
            self.volume = None


def parse_outcar(lines: Lines) -> Iterator[Record]:
    run, step = Run(), dict[str, Any]()
    frames = without_forces = 0
    unconverged, has_ended, is_predicted, left_out, last_energy = [], False, False, "", None
    for line in map(str.lower, lines):
        if found := VERSION.match(line):  # also where the outputs of several runs were joined
            run, step, has_ended = Run((int(found[1]), int(found[2] or 0)) < (5, 3)), {}, False
        elif found := ITERATION.match(line):
            if "table" in step:
                raise LineError("A step ends without an energy after its forces")
            without_forces += "energy" in step
            step = {"is_unconverged": 0 < run.settings.get("nelm", 0) <= int(found[1])}
        elif "ediff was not reached" in line:
            step["is_unconverged"] = True
        elif "force on cell" in line:
            is_predicted = line.startswith("ml ")
        elif line.startswith("in kb") and not is_predicted and not lines.is_unfinished:
            pressures = np.array(numbers(fixed_width_words(line[5:]), 6))
            step["stress"] = -STRESSES["kbar"] * pressures[TENSOR_ORDER]
        elif line.startswith("position total-force") and "(ml)" not in line:
            step["table"] = parse_forces(lines, run, line)
            run.prints_energy_first = run.prints_energy_first or False
        elif line.startswith("free energie of the ion-electron system"):
            lines.take()
            if (found := ENERGY.match(lines.take_whole().lower())) is None:
                raise LineError("Expected 'free energy TOTEN = ... eV' here")
            energy = numbers([found[1]], 1)[0]
            if run.prints_energy_first is None:
                run.prints_energy_first = run.may_print_energy_first
            if "table" in step or (run.prints_energy_first and (step or energy != last_energy)):
                step["energy"] = energy
            else:
                without_forces, step = without_forces + (energy != last_energy), {}
        elif line.startswith("general timing"):
            has_ended = True
        else:
            run.read(line, lines)
        if "table" in step and "energy" in step:
            table, last_energy = step["table"], step["energy"]
            labels = {
                "free_energy": last_energy,
                "forces": table[:, 3:],
                "stress": step.get("stress"),
            }
            if setting := fixed_density_setting(run.settings):
                left_out = setting
            else:
                frames += 1
                unconverged += [frames] * step.get("is_unconverged", False)
                yield record(run.elements, table[:, :3], run.cell, **labels)
            step = {}
    warn_of_unconverged(lines.path, unconverged)
    if left_out:
        warn_of_fixed_density(lines.path, left_out)
    if without_forces:
        logger.warning(
            f"{lines.path}: {without_forces} steps print no positions and forces, and are left "
            "out. The run's vasprun.xml has them all."
        )
    if not has_ended:
        raise CutOff


def parse_forces(lines: Lines, run: Run, heading: str) -> np.ndarray:
    """Positions and forces. Some builds add further columns."""
    if not run.elements or run.cell is None:
        raise LineError("The elements or the cell are missing before these forces")
    if re.search(r"total-force \((?!ev/angst)", heading):
        raise LineError("The forces must be in eV/Angst")
    if not lines.take().startswith("-"):
        raise LineError("Expected a rule above the forces")
    rows = [numbers(fixed_width_words(lines.take_whole())[:6], 6) for _ in run.elements]
    if not lines.take().startswith("--"):
        raise LineError(f"The forces do not end after the {len(rows)} atoms of the header")
    return np.array(rows)


def parse_elements(names: list[str], counts: list[str], ions: int) -> list[int]:
    sizes = [atom_count(count) for count in counts]
    if atom_count(str(sum(sizes))) != (ions or sum(sizes)):
        raise LineError(
            f"'ions per type' adds up to {sum(sizes)} atoms, but NIONS is {ions}. VASP prints at "
            "most ten counts there. Use the run's vasprun.xml"
        )
    # VASP lists the POTCARs, and then names each again.
    if not names or names != names[: len(sizes)] * (len(names) // len(sizes)):
        raise LineError(f"Found {len(sizes)} types of ions, but the POTCARs {' '.join(names)}")
    return np.repeat([labelled_element(name) for name in names[: len(sizes)]], sizes).tolist()
