"""CP2K: a single point's output, or a run's outputs with the trajectory files beside them.

A trajectory's step is paired with an evaluation in the outputs by its energy. Whatever else the two
both state must then agree.
"""

import logging
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchmlip.data.formats.common import Record, parse_text, record
from torchmlip.data.formats.cp2k_files import (
    Companion,
    RunFiles,
    Snapshot,
    lacking_output,
    parse_snapshots,
    run_files,
)
from torchmlip.data.formats.cp2k_output import Evaluation, Header, parse_evaluations, sharpened
from torchmlip.data.frames import KINETIC_STRESS
from torchmlip.data.text import CutOff, LineError, labelled_element
from torchmlip.data.units import BOHR, HARTREE
from torchmlip.errors import MLIPError

logger = logging.getLogger(__name__)

SAME_ENERGY = 1e-8  # eV; trajectories round to 1e-10 Hartree
SAME_FORCE = 2e-6  # in atomic units
ROUNDED_CELL = 1.5e-3  # Å
OTHER_LENGTHS = (BOHR, 10.0, 0.01)  # what UNIT may give a trajectory
WITHOUT_UNIT = "If MOTION/PRINT/FORCES has a UNIT, run again without it, or convert that file."


def read_cp2k(path: Path) -> Iterator[Record]:
    files = run_files(path)
    evaluations: list[Evaluation] = []
    is_cut_off = False
    for output in files.outputs:
        try:
            evaluations.extend(parse_text(output, parse_evaluations))
        except CutOff:
            is_cut_off = True
    if not files.project:
        yield from map(single_point, evaluations)
    elif evaluations or not files.outputs:
        yield from Trajectory(path, files, evaluations).frames()
    for output in sorted({e.header.path for e in evaluations if not e.header.is_converged}):
        logger.warning(
            f"{output} says 'SCF run NOT converged', so some labels may be wrong. They are kept; "
            "remove those frames or compute them again."
        )
    if is_cut_off and not (files.project and evaluations):
        raise CutOff


def single_point(found: Evaluation) -> Record:
    header = found.header
    if header.cell is None or not header.elements or not header.is_single_point:
        raise MLIPError(
            f"{header.path} does not print the cell and the atoms of a single point. Run CP2K with "
            "PRINT_LEVEL MEDIUM."
        )
    if found.index:
        raise MLIPError(f"{header.path} has several energies for one geometry. Keep one of them.")
    labels = {"free_energy": found.free_energy, "forces": found.forces, "stress": found.stress}
    return record(header.elements, header.positions, header.cell, header.pbc, **labels)


class Trajectory:
    def __init__(self, path: Path, files: RunFiles, evaluations: list[Evaluation]) -> None:
        if files.positions is None and not files.outputs:
            raise lacking_output(path)
        if files.positions is None:
            raise MLIPError(
                f"{path} is a run of several steps. Put its {files.project}-pos-1.xyz beside it."
            )
        self.path, self.files, self.positions = path, files, files.positions
        self.by_energy = sorted(evaluations, key=lambda found: found.energy)
        self.by_step: dict[tuple[int, int], list[Evaluation]] = defaultdict(list)
        for found in evaluations:
            self.by_step[id(found.header), found.step].append(found)
        self.left_out: Counter[str] = Counter()
        self.remarks: set[str] = set()

    def conflict(self, snapshot: Snapshot, what: str) -> MLIPError:
        return MLIPError(
            f"At step {snapshot.step} of {self.positions}, {what}. They must come from one run."
        )

    def with_energy(self, energy: float) -> list[Evaluation]:
        ends = (energy - SAME_ENERGY, energy + SAME_ENERGY)
        low, high = (bisect_left(self.by_energy, end, key=lambda x: x.energy) for end in ends)
        return sorted(self.by_energy[low:high], key=lambda found: abs(found.energy - energy))

    def runs(self) -> tuple[list[Header | None], float]:
        """Each snapshot's run, and the unit of the positions.

        A new run appends to the trajectory of an old one. Steps that no output has belong to a run
        only if they lead up to one of its steps, or on from one.
        """
        headers: list[Header | None] = []
        start, before, latest, unit = 0, -1, None, None
        with suppress(CutOff):
            for snapshot in parse_text(self.positions, parse_snapshots):
                if snapshot.step <= min(before, 1):
                    start, latest = len(headers), None
                if same := self.with_energy(snapshot.energy):
                    if latest is None:
                        headers[start:] = [same[0].header] * (len(headers) - start)
                    latest, unit = same[0].header, unit or length_unit(snapshot, same[0].header)
                headers.append(latest)
                before = snapshot.step
        if not self.files.outputs:
            return [Header(self.path)] * len(headers), 1.0
        if headers and not any(headers):
            raise MLIPError(
                f"No energy of {self.positions} is in {self.path}. They must come from one run."
            )
        return headers, unit or 1.0

    def frames(self) -> Iterator[Record]:
        headers, unit = self.runs()
        forces, cells = Companion(self.files.forces), Companion(self.files.cells, "length", "Ang")
        pressures = Companion(self.files.pressures, "stress", "bar")
        if unit != 1:
            self.remarks.add(f"its positions are in units of {unit:.4g} Å, and are converted")
        try:
            for index, snapshot in enumerate(parse_text(self.positions, parse_snapshots)):
                others = [other.at(snapshot.step) for other in (forces, cells, pressures)]
                if (header := headers[index] if index < len(headers) else None) is None:
                    self.left_out["of an earlier run, whose output is gone,"] += 1
                elif forces.path and others[0] is None:
                    self.left_out["without forces or a cell"] += 1
                elif found := self.frame(
                    snapshot._replace(values=unit * snapshot.values), header, *others
                ):
                    yield found
        finally:
            for cause, count in self.left_out.items():
                logger.warning(f"{self.positions}: {count} step(s) {cause} are left out.")
            for remark in sorted(self.remarks):
                logger.warning(f"{self.positions}: {remark}.")

    def frame(
        self,
        snapshot: Snapshot,
        header: Header,
        force: Snapshot | None,
        box: Snapshot | None,
        pressure: Snapshot | None,
    ) -> Record | None:
        if force is not None and (force.names, force.energy) != (snapshot.names, snapshot.energy):
            raise self.conflict(snapshot, f"{self.files.forces} differs in the atoms or the energy")
        candidates = self.with_energy(snapshot.energy)
        # After a line search, the title has the energy of another geometry than the one below it.
        if header.searches_lines:
            of_step = self.by_step.get((id(header), snapshot.step), [])
            certain = [found for found in of_step if found.ends_step]
            certain = certain or [x for x in of_step[::-1] if is_confirmed(x, force, box)]
            candidates = candidates if header.has_ended and not of_step else certain
            if not candidates:
                self.left_out["whose energy the output leaves open"] += 1
                return None
        same = next((x for x in candidates if not disagreement(x, force, box)), None)
        if candidates and same is None:
            raise self.conflict(snapshot, disagreement(candidates[0], force, box))
        labels: dict[str, Any] = {"free_energy": snapshot.energy}
        if same is not None:
            header = same.header
            labels = {"free_energy": same.free_energy, "forces": same.forces, "stress": same.stress}
        if force is not None and labels.get("forces") is None:
            labels["forces"] = HARTREE / BOHR * force.values
        if labels.get("stress") is None and pressure is not None:
            labels["stress"] = -pressure.values
            labels[KINETIC_STRESS] = header.settings.get("run type", "md") == "md" or None
        cell = self.cell_of(snapshot, header, same) if box is None else box.values
        if cell is None:
            self.left_out["without forces or a cell"] += 1
            return None
        self.require_same_cell(snapshot, cell, same)
        if not header.periodic:
            self.remarks.add("no output says which directions are periodic, so all three count")
        return record(self.elements(snapshot, header), snapshot.values, cell, header.pbc, **labels)

    def cell_of(
        self, snapshot: Snapshot, header: Header, same: Evaluation | None
    ) -> np.ndarray | None:
        """Without a line in the cell file."""
        first, rounded = header.cell, snapshot.cell
        if same is not None and same.cell is not None:
            return same.cell
        lengths, angles = (None, None) if same is None else (same.lengths, same.angles)
        if rounded is not None and lengths is not None and angles is not None:
            with suppress(LineError):
                return sharpened(rounded, lengths, angles)
        is_isotropic = header.settings.get("ensemble type") in ("npt_i", "npe_i")
        if first is not None and is_isotropic and lengths is not None:
            return first * lengths[0] / np.linalg.norm(first[0])
        has_moved = header.has_moving_cell or not has_volume(first, same)
        if rounded is not None and first is not None:
            has_moved |= np.abs(rounded - first).max() > ROUNDED_CELL
        if first is not None and not has_moved:
            return first
        if rounded is not None:
            self.remarks.add("its cells have only three decimals. Print MOTION/PRINT/CELL for more")
            return rounded
        if self.files.cells is not None or (is_isotropic and same is None):
            return None
        if not self.files.outputs:
            raise lacking_output(self.path)
        cause = "does not print the cell" if first is None else "has a cell that changes"
        raise MLIPError(
            f"{self.path} {cause}. Put its {self.files.project}-1.cell beside it, which "
            "MOTION/PRINT/CELL writes."
        )

    def require_same_cell(
        self, snapshot: Snapshot, cell: np.ndarray, same: Evaluation | None
    ) -> None:
        differs = not has_volume(cell, same)
        if snapshot.cell is not None:
            differs |= np.abs(snapshot.cell - cell).max() > ROUNDED_CELL
        if same is not None and same.lengths is not None:
            differs |= np.abs(np.linalg.norm(cell, axis=1) - same.lengths).max() > ROUNDED_CELL
        if differs:
            raise self.conflict(snapshot, "the files differ in the cell")

    def elements(self, snapshot: Snapshot, header: Header) -> list[int]:
        """A trajectory may name kinds, and a kind called CA may be carbon."""
        names = snapshot.names
        if (header.count or len(names)) != len(names):
            raise self.conflict(snapshot, f"there are {len(names)} atoms, not {header.count}")
        if not header.elements:
            return [labelled_element(name) for name in names]
        if len(set(zip(names, header.elements, strict=True))) > len(set(names)):
            raise self.conflict(snapshot, f"the atoms are not those of {header.path}")
        return header.elements


def has_volume(cell: np.ndarray | None, same: Evaluation | None) -> bool:
    """False if the grid of this evaluation has another."""
    if cell is None or same is None or same.grid_volume == same.header.grid_volume:
        return True  # the first grid may be that of a reference cell
    return bool(abs(abs(np.linalg.det(cell)) / same.grid_volume - 1) < 1e-3)


def disagreement(found: Evaluation, force: Snapshot | None, box: Snapshot | None) -> str:
    if force is not None and found.forces is not None:
        printed = found.forces * BOHR / HARTREE
        is_zeroed = ~force.values.any(1, keepdims=True)
        if printed.shape != force.values.shape:
            return "the output has another number of atoms"
        # A unit of the forces' file does no harm, since the output's forces are taken.
        scale = np.vdot(printed, force.values) / max(np.vdot(force.values, force.values), 1e-300)
        scale = 1 if 0.1 < scale < 10 else scale
        if np.abs(~is_zeroed * (printed - scale * force.values)).max() > SAME_FORCE:
            return "the output has other forces"
    if box is not None and found.cell is not None:
        if np.abs(found.cell - box.values).max() > ROUNDED_CELL:
            return "the output has another cell"
    return ""


def is_confirmed(found: Evaluation, force: Snapshot | None, box: Snapshot | None) -> bool:
    if disagreement(found, force, box):
        return False
    if force is not None and found.forces is not None:
        return True
    is_moving = found.header.has_moving_cell and box is not None and found.cell is not None
    return is_moving and np.abs(found.cell - box.values).max() < 2e-4  # type: ignore[union-attr]


def length_unit(snapshot: Snapshot, header: Header) -> float:
    """A trajectory does not state it, but its first steps lie close to the header's atoms."""
    if header.positions.shape != snapshot.values.shape:
        return 1.0

    def distance(unit: float) -> float:
        moves = unit * snapshot.values - header.positions
        return float(np.median(np.linalg.norm(moves, axis=1)))

    best = min(OTHER_LENGTHS, key=distance)
    return best if distance(best) < min(0.5, 0.25 * distance(1.0)) else 1.0
