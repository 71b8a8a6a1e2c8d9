"""VASP's OUTCAR. Steps that print no forces, and those of VASP's own force field, are no frames."""

import logging
import re
from collections.abc import Iterator

import numpy as np

from torchmlip.data.formats.common import Record, record, warn_of_unconverged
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

ITERATION = re.compile(r"-+ iteration ?\d+ ?\( ?(\d+)\)")
STEP_LIMIT = re.compile(r"nelm ?= ?(\d+);")
TENSOR_ORDER = [[0, 3, 5], [3, 1, 4], [5, 4, 2]]  # from xx, yy, zz, xy, yz, zx


def parse_outcar(lines: Lines) -> Iterator[Record]:
    names: list[str] = []
    elements: list[int] = []
    cell = stress = table = None
    limit = iteration = frames = without_forces = 0
    unconverged, has_ended, is_predicted = [], False, False
    for line in map(str.lower, lines):
        if line.startswith("vasp."):  # also where the outputs of several runs were joined
            names, elements, stress, table, has_ended = [], [], None, None, False
        elif line.startswith("potcar:"):
            names += line.split()[2:3]
        elif line.startswith("ions per type"):
            elements = parse_elements(names, line.partition("=")[2].split())
        elif found := STEP_LIMIT.match(line):
            limit = int(found[1])
        elif found := ITERATION.match(line):
            if table is not None:
                raise LineError("A step ends without an energy after its forces")
            iteration = int(found[1])
        elif line.startswith("direct lattice vectors"):
            cell = [numbers(fixed_width_words(lines.take_whole())[:3], 3) for _ in range(3)]
        elif "force on cell" in line:
            is_predicted = line.startswith("ml ")
        elif line.startswith("in kb") and not is_predicted and not lines.is_unfinished:
            pressures = np.array(numbers(fixed_width_words(line[5:]), 6))
            stress = -STRESSES["kbar"] * pressures[TENSOR_ORDER]
        elif line.startswith("position total-force") and "(ml)" not in line:
            if not elements or cell is None:
                raise LineError("The header, with the elements and the cell, is missing")
            lines.take()
            table = np.array([numbers(fixed_width_words(lines.take_whole()), 6) for _ in elements])
        elif line.startswith("free energie of the ion-electron system"):
            lines.take()
            energy = numbers(lines.take_whole().partition("=")[2].split()[:1], 1)[0]
            if table is None:
                without_forces += 1
            else:
                frames += 1
                unconverged += [frames] if 0 < limit <= iteration else []
                positions, forces = table[:, :3], table[:, 3:]
                yield record(
                    elements, positions, cell, free_energy=energy, forces=forces, stress=stress
                )
            stress = table = None
        elif line.startswith("general timing"):
            has_ended = True
    warn_of_unconverged(lines.path, unconverged)
    if without_forces:
        logger.warning(
            f"{lines.path}: {without_forces} steps print no positions and forces, and are left "
            "out. The run's vasprun.xml has them all."
        )
    if not has_ended:
        raise CutOff


def parse_elements(names: list[str], counts: list[str]) -> list[int]:
    if len(names) < len(counts):
        raise LineError(f"Found {len(counts)} types of ions, but {len(names)} POTCAR lines")
    sizes = [atom_count(count) for count in counts]
    atom_count(str(sum(sizes)))
    return np.repeat([labelled_element(name) for name in names[: len(sizes)]], sizes).tolist()
