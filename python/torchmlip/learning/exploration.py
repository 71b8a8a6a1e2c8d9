"""Short runs over the range of temperatures and pressures, whose frames may be labelled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from time import monotonic
from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from torchmlip.data.batches import find_edges
from torchmlip.deployment.model import Model
from torchmlip.errors import MLIPError
from torchmlip.fitness.integration import Run, default_timestep, trajectory
from torchmlip.learning.faults import Soundness
from torchmlip.learning.journal import Excursion
from torchmlip.learning.seeds import strained
from torchmlip.learning.selection import Candidates
from torchmlip.learning.settings import LearnSettings

RUNS, MOST_RUNS = 8, 40  # of a round; more than the first if some stop early
STEPS_PER_LOOK = 20
DAMPING = 200.0  # fs; stronger friction would slow the atoms' diffusion
BOILED = 0.6  # of the density at the start
LEFT = "an atom left the trained region"
GOLDEN_STEPS = np.array([0.618034, 0.414214])


class Walker(NamedTuple):
    atoms: Atoms
    start: int  # the index of the structure that it came from


def pieces_of(atoms: Atoms, cutoff: float) -> int:
    """The groups of atoms that do not feel each other."""
    centers, neighbors, _ = (x.numpy() for x in find_edges(atoms, cutoff))
    links = coo_array((np.ones(len(centers)), (centers, neighbors)), (len(atoms),) * 2)
    return int(connected_components(links)[0])


def density_of(atoms: Atoms) -> float | None:
    """In g/cm³."""
    if not atoms.pbc.all():
        return None
    return float(atoms.get_masses().sum() / atoms.get_volume() / units.mol * 1e24)


@dataclass
class Exploration:
    """One round's. Each run begins at a start structure, or where an earlier run has ended."""

    model: Model
    settings: LearnSettings
    starts: Sequence[Atoms]
    earlier: Sequence[Walker]
    generator: np.random.Generator

    def __post_init__(self) -> None:
        self.candidates = Candidates[Atoms](self.model)
        self.soundness = Soundness.of_model(self.model.metadata, self.starts)
        self.excursions: list[Excursion] = []
        self.ends: list[Walker] = []

    def conditions(self) -> Iterator[tuple[float, float]]:
        """In K and GPa: first the corners of the range, and then points spread over it."""
        pressures = self.settings.pressures or [0.0, 0.0]
        lowest, highest = np.array([self.settings.temperatures, pressures]).T
        shares = [(1, 0), (1, 1), (0, self.generator.integers(2))]
        first = self.generator.random(2)
        for index in count():
            # Steps of irrational size never repeat, and leave no large gap.
            share = shares[index] if index < len(shares) else (first + index * GOLDEN_STEPS) % 1
            kelvin, pressure = lowest + share * (highest - lowest)
            yield round(float(kelvin), 1), round(float(pressure), 3)

    def run(self, seconds: float) -> None:
        deadline, steps_left = monotonic() + seconds, RUNS * self.settings.steps
        fresh = int(self.generator.integers(len(self.starts)))
        turn = self.generator.integers(2)
        for index, (kelvin, pressure) in zip(range(MOST_RUNS), self.conditions(), strict=False):
            if index >= RUNS and (steps_left < self.settings.steps or monotonic() > deadline):
                break
            if index == 0 and self.earlier:  # one hot run goes on and on, for melting takes time
                walker = self.earlier[0]
            elif (index + turn) % 2 and (ends := [*self.earlier, *self.ends]):
                walker = ends[self.generator.integers(len(ends))]
            else:
                fresh = (fresh + 1) % len(self.starts)
                walker = Walker(start := self.starts[fresh], fresh)
                if self.has_barostat(start):
                    walker = walker._replace(atoms=strained(start, 0.0, self.generator))
            steps_left -= self.walk(walker, kelvin, pressure, seconds / RUNS)

    def has_barostat(self, atoms: Atoms) -> bool:
        return self.settings.pressures is not None and bool(atoms.pbc.all())

    def fault_of(self, atoms: Atoms, start: Atoms) -> str:
        if fault := self.soundness.fault_of(atoms):
            return fault
        if atoms.pbc.all():
            return (
                "the structure boiled" if start.get_volume() < BOILED * atoms.get_volume() else ""
            )
        cutoff = self.soundness.cutoff
        return (
            "the structure fell apart"
            if pieces_of(atoms, cutoff) > pieces_of(start, cutoff)
            else ""
        )

    def walk(self, walker: Walker, kelvin: float, pressure: float, seconds: float) -> int:
        """Returns the number of steps."""
        atoms, start, settings = walker.atoms.copy(), self.starts[walker.start], self.settings
        timestep, barostat = settings.timestep or default_timestep(atoms), self.has_barostat(atoms)
        seed, began = int(self.generator.integers(2**62)), monotonic()
        run = Run(kelvin, timestep, settings.steps + 1, np.inf, pressure * units.GPa, DAMPING, seed)
        atoms.info |= {"config_type": "explored", "temperature": kelvin}
        found = Excursion(kelvin=kelvin, pressure=pressure if barostat else None)
        last = None
        try:
            for found.steps, _ in enumerate(trajectory(self.model, atoms, run, True, barostat)):
                if not found.steps or found.steps % STEPS_PER_LOOK:
                    continue
                found.stopped = self.fault_of(atoms, start)
                if found.stopped:
                    break
                extrapolation, energy = self.candidates.add(frame := atoms.copy(), atoms)
                found.extrapolation = max(found.extrapolation, extrapolation)
                if extrapolation > settings.max_extrapolation:
                    found.stopped = LEFT
                    break
                last, found.energy, found.density = frame, energy / len(atoms), density_of(atoms)
                if monotonic() - began > seconds:
                    break
        except MLIPError:
            found.stopped = "the forces were no longer finite"
        found.picoseconds, found.seconds = found.steps * timestep / 1000, monotonic() - began
        self.excursions.append(found)
        # From the brink of a fault, later runs would only repeat it.
        if last is not None and found.stopped in ("", LEFT):
            self.ends.append(Walker(last, walker.start))
        return found.steps
