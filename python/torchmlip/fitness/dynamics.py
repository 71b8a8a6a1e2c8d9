"""The checks that move the atoms, each for as many steps as its time allows."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from ase.data import covalent_radii

from torchmlip.data.batches import find_edges
from torchmlip.deployment.model import Model
from torchmlip.errors import MLIPError
from torchmlip.fitness.verdict import Verdict, judged

FEWEST_STEPS = 100
LARGEST_DRIFT, NOISE = 1.0, 0.1  # meV/atom/ps; and meV/atom, below which a change means nothing
THERMOSTAT_TIME = 50.0  # fs
BONDED, COLLAPSED, TORN = 1.3, 0.5, 2.2  # nearest neighbour, in sums of covalent radii
RUNAWAY = 1.0  # eV per atom below the start


class Run(NamedTuple):
    kelvin: float
    timestep: float  # fs
    steps: int  # at most
    seconds: float  # at most


def default_timestep(atoms: Atoms) -> float:
    """In fs: 0.5 with hydrogen, rising with the root of the lightest mass to 2."""
    return min(2.0, round(0.5 * atoms.get_masses().min() ** 0.5, 1))


def trajectory(
    model: Model, atoms: Atoms, run: Run, friction: float
) -> Iterator[tuple[float, float]]:
    """Moves `atoms` by Langevin dynamics, which without friction (1/fs) is velocity Verlet.

    Yields the potential and the kinetic energy per atom.
    """
    generator, masses = np.random.default_rng(0), atoms.get_masses()[:, None]
    spreads, half = np.sqrt(units.kB * run.kelvin / masses), 0.5 * run.timestep * units.fs
    kept, deadline = np.exp(-friction * run.timestep), time.monotonic() + run.seconds
    velocities = spreads * generator.normal(size=(len(atoms), 3))
    results = model.predict(atoms, False)
    for _ in range(run.steps):
        yield results["energy"] / len(atoms), 0.5 * np.sum(masses * velocities**2) / len(atoms)
        if time.monotonic() > deadline:
            return
        velocities += half * results["forces"] / masses
        atoms.positions += half * velocities
        noise = spreads * generator.normal(size=velocities.shape)
        velocities = kept * velocities + np.sqrt(1 - kept**2) * noise
        atoms.positions += half * velocities
        results = model.predict(atoms, False)
        velocities += half * results["forces"] / masses


def too_short(name: str, steps: int) -> Verdict:
    mend = "Give a smaller structure, or more --seconds."
    return Verdict(name, "warn", f"There was time for only {steps} steps, so no verdict. {mend}")


def check_drift(model: Model, atoms: Atoms, run: Run) -> Verdict:
    try:
        totals = 1000 * np.sum(list(trajectory(model, atoms.copy(), run, 0)), axis=1)
    except MLIPError as error:
        return Verdict("drift", "fail", f"The run at constant energy broke down. {error}")
    if len(totals) < FEWEST_STEPS:
        return too_short("drift", len(totals))
    times, quarter = np.arange(len(totals)) * run.timestep / 1000, len(totals) // 4
    change = totals[-quarter:].mean() - totals[:quarter].mean()
    drift = change / times[-quarter]
    found = (
        f"From {run.kelvin:g} K, the energy drifts {drift:.2g} meV/atom/ps in {times[-1]:.2g} ps "
        f"at {run.timestep:g} fs."
    )
    passed = abs(drift) < LARGEST_DRIFT or abs(change) < NOISE
    mend = "If a shorter --timestep does not help, the forces are not a smooth gradient."
    return judged("drift", passed, found, mend, {"total": (times, totals - totals[0])})


def nearest_neighbors(atoms: Atoms) -> np.ndarray:
    """For each atom, in sums of covalent radii; infinite if none is within `TORN`."""
    radii = covalent_radii[atoms.numbers]
    centers, neighbors, vectors = (x.numpy() for x in find_edges(atoms, 2 * TORN * radii.max()))
    nearest = np.full(len(atoms), np.inf)
    lengths = np.linalg.norm(vectors, axis=1) / (radii[centers] + radii[neighbors])
    np.minimum.at(nearest, centers, lengths)
    return nearest


def damage(atoms: Atoms, was_bonded: np.ndarray, gained: float) -> str:
    nearest = nearest_neighbors(atoms)
    for hit, fate in (
        (nearest < COLLAPSED, "fell onto a neighbour"),
        (was_bonded & (nearest > TORN), "lost all its bonds"),
    ):
        if hit.any():
            return f"atom {hit.argmax()} ({atoms.symbols[hit.argmax()]}) {fate}"
    return f"the energy fell by {-gained:.3g} eV per atom" if gained < -RUNAWAY else ""


def check_heat(model: Model, start: Atoms, run: Run) -> Verdict:
    atoms, energies, fault = start.copy(), [], ""
    was_bonded = nearest_neighbors(atoms) < BONDED
    try:
        for step, (potential, _) in enumerate(trajectory(model, atoms, run, 1 / THERMOSTAT_TIME)):
            energies.append(potential)
            if step % 10 == 0 and (fault := damage(atoms, was_bonded, potential - energies[0])):
                break
    except MLIPError:
        fault = "the forces were no longer finite"
    if not fault and len(energies) < FEWEST_STEPS:
        return too_short("heat", len(energies))
    times = np.arange(len(energies)) * run.timestep / 1000
    found = f"In {len(energies) * run.timestep / 1000:.2g} ps at {run.kelvin:g} K, "
    curves = {"potential": (times, 1000 * (np.array(energies) - energies[:1]))}
    mend = "Train for longer, or add hotter frames."
    return judged("heat", not fault, f"{found}{fault or 'the structure holds'}.", mend, curves)
