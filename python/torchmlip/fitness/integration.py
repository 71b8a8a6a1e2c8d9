"""The integrator of the checks' runs."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from ase import Atoms, units

from torchmlip.deployment.model import Model
from torchmlip.fitness.scans import scaled

THERMOSTAT_TIME, BAROSTAT_TIME = 50.0, 100.0  # fs
LOWEST_MODULUS = 2 * units.GPa
LARGEST_STRAIN_STEP = 1e-3


class Run(NamedTuple):
    kelvin: float
    timestep: float  # fs
    steps: int  # at most
    seconds: float  # at most
    pressure: float = 0.0  # eV/Å³, of a barostat
    damping: float = THERMOSTAT_TIME  # fs
    seed: int = 0


class State(NamedTuple):
    """In eV per atom."""

    potential: float
    kinetic: float


def default_timestep(atoms: Atoms) -> float:
    """In fs: 0.5 with hydrogen, rising with the root of the lightest mass to 2."""
    return min(2.0, round(0.5 * atoms.get_masses().min() ** 0.5, 1))


def bulk_modulus(model: Model, atoms: Atoms) -> float:
    """In eV/Å³, without letting the atoms relax, so that it is never too low for a barostat."""
    low, high = (model.predict(scaled(atoms, x))["stress"].trace() / 3 for x in (0.99, 1.01))
    return max((high - low) / 0.06, LOWEST_MODULUS)


def trajectory(
    model: Model,
    atoms: Atoms,
    run: Run,
    thermostat: bool = False,
    barostat: bool = False,
    velocities: np.ndarray | None = None,
) -> Iterator[State]:
    """Moves `atoms` by velocity Verlet, with Langevin's thermostat and Berendsen's barostat.

    Without `velocities`, they are drawn at the temperature.
    """
    generator, masses = np.random.default_rng(run.seed), atoms.get_masses()[:, None]
    spreads, half = np.sqrt(units.kB * run.kelvin / masses), 0.5 * run.timestep * units.fs
    kept, deadline = (
        np.exp(-thermostat * run.timestep / run.damping),
        time.monotonic() + run.seconds,
    )
    if velocities is None:
        velocities = spreads * generator.normal(size=(len(atoms), 3))
    yielding = run.timestep / (3 * BAROSTAT_TIME * bulk_modulus(model, atoms)) if barostat else 0.0
    results = model.predict(atoms, barostat)
    for _ in range(run.steps):
        kinetic = 0.5 * float(np.sum(masses * velocities**2))
        yield State(results["energy"] / len(atoms), kinetic / len(atoms))
        if time.monotonic() > deadline:
            return
        if barostat:
            pressure = (2 * kinetic / atoms.get_volume() - results["stress"].trace()) / 3
            excess = pressure - run.pressure
            strain = np.clip(yielding * excess, -LARGEST_STRAIN_STEP, LARGEST_STRAIN_STEP)
            atoms.set_cell((1 + strain) * atoms.cell, scale_atoms=True)
        velocities = velocities + half * results["forces"] / masses
        atoms.positions += half * velocities
        noise = spreads * generator.normal(size=velocities.shape)
        velocities = kept * velocities + np.sqrt(1 - kept**2) * noise
        atoms.positions += half * velocities
        results = model.predict(atoms, barostat)
        velocities += half * results["forces"] / masses
