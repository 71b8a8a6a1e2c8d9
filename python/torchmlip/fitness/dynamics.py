"""The checks that move the atoms."""

import numpy as np
from ase import Atoms, units
from ase.data import covalent_radii
from ase.geometry.dimensionality import analyze_dimensionality

from torchmlip.data.batches import find_edges
from torchmlip.data.chemistry import COHESIVE_ENERGIES
from torchmlip.deployment.model import Model
from torchmlip.errors import MLIPError
from torchmlip.fitness.integration import Run, trajectory
from torchmlip.fitness.verdict import Verdict, judged

FEWEST_STEPS = 1000
LARGEST_DRIFT, NOISE = 1.0, 0.1  # meV/atom/ps; and meV/atom, below which a change means nothing
BONDED, COLLAPSED, TORN = 1.3, 0.5, 2.2  # nearest neighbour, in sums of covalent radii
RUNAWAY = 1.0  # eV per atom below the start
RECOIL_ENERGY, RECOIL_ERROR = 100.0, 0.1  # eV
RECOIL_STEP, RECOIL_STEPS = 0.008, 600  # Å, at the first speed
COHESION_PER_HEAT = 25  # most metals melt at kT = 1/30 of their cohesive energy, and boil at 1/13
DENSITY_RANGE = (0.7, 1.4)  # of the first; melting changes it by up to 15%


def too_short(name: str, steps: int, needed: int) -> Verdict:
    summary = (
        f"There was time for only {steps} of {needed} steps, which shows nothing. "
        "Give a smaller structure, or more --seconds."
    )
    return Verdict(name, "warn", summary, is_decided=False)


def check_drift(model: Model, atoms: Atoms, run: Run) -> Verdict:
    try:
        totals = 1000 * np.sum(list(trajectory(model, atoms.copy(), run)), axis=1)
    except MLIPError as error:
        return Verdict("drift", "fail", f"The run at constant energy broke down. {error}")
    if len(totals) < FEWEST_STEPS:
        return too_short("drift", len(totals), FEWEST_STEPS)
    times, quarter = np.arange(len(totals)) * run.timestep / 1000, len(totals) // 4
    change = totals[-quarter:].mean() - totals[:quarter].mean()
    drift = change / times[-quarter]
    found = (
        f"From {run.kelvin:g} K, the energy drifts {drift:.2g} meV/atom/ps in {times[-1]:.2g} ps "
        f"at {run.timestep:g} fs."
    )
    passed = abs(drift) < LARGEST_DRIFT or abs(change) < NOISE
    advice = "If a shorter --timestep does not help, the forces are not a smooth gradient."
    return judged("drift", passed, found, advice, {"total": (times, totals - totals[0])})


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
        for step, (potential, _) in enumerate(trajectory(model, atoms, run, thermostat=True)):
            energies.append(potential)
            if step % 10 == 0 and (fault := damage(atoms, was_bonded, potential - energies[0])):
                break
    except MLIPError:
        fault = "the forces were no longer finite"
    if not fault and len(energies) < FEWEST_STEPS:
        return too_short("heat", len(energies), FEWEST_STEPS)
    times = np.arange(len(energies)) * run.timestep / 1000
    found = f"In {len(energies) * run.timestep / 1000:.2g} ps at {run.kelvin:g} K, "
    curves = {"potential": (times, 1000 * (np.array(energies) - energies[:1]))}
    advice = "Train for longer, or add hotter frames."
    return judged("heat", not fault, f"{found}{fault or 'the structure holds'}.", advice, curves)


def check_recoil(model: Model, atoms: Atoms, seconds: float) -> Verdict:
    """The heaviest atom that has a neighbour is shot at the nearest one."""
    centers, _, vectors = (x.numpy() for x in find_edges(atoms, model.metadata["cutoff"]))
    lengths, masses = np.linalg.norm(vectors, axis=1), atoms.get_masses()
    edge = np.lexsort([lengths, -masses[centers]])[0]
    speed, velocities = (
        np.sqrt(2 * RECOIL_ENERGY / masses[centers[edge]]),
        np.zeros((len(atoms), 3)),
    )
    velocities[centers[edge]] = speed * vectors[edge] / lengths[edge]
    run = Run(0.0, RECOIL_STEP / speed / units.fs, RECOIL_STEPS, seconds)
    try:
        states = list(trajectory(model, atoms.copy(), run, velocities=velocities))
    except MLIPError as error:
        return Verdict("recoil", "fail", f"The collision broke down. {error}")
    if len(states) < RECOIL_STEPS:
        return too_short("recoil", len(states), RECOIL_STEPS)
    changes = len(atoms) * (np.sum(states, axis=1) - sum(states[0]))
    # Verlet's error during a collision is given back after it.
    change = float(np.median(changes[-RECOIL_STEPS // 4 :]))
    found = (
        f"After one {atoms.symbols[centers[edge]]} atom hits its neighbour with "
        f"{RECOIL_ENERGY:g} eV, the total energy has changed by {change:.2g} eV."
    )
    advice = "The energy is not smooth at short range: keep the default short-range settings."
    curves = {"total": (np.arange(len(changes)) * run.timestep, changes)}
    return judged("recoil", abs(change) < RECOIL_ERROR, found, advice, curves)


def is_molecular(atoms: Atoms) -> bool:
    """Whether the bonds make finite pieces, which would boil long before the bonds break."""
    return "0" in analyze_dimensionality(atoms, method="TSA")[0].dimtype


def melting_temperature(atoms: Atoms) -> float:
    """In K. A little above the melting point of a usual metal, and far below its boiling point."""
    return round(COHESIVE_ENERGIES[atoms.numbers].mean() / (COHESION_PER_HEAT * units.kB), -1)


def check_npt(model: Model, start: Atoms, run: Run) -> Verdict:
    atoms, densities, fault = start.copy(), [], ""
    per_volume = start.get_masses().sum() / units.mol * 1e24  # g/cm³ × Å³
    try:
        for _ in trajectory(model, atoms, run, thermostat=True, barostat=True):
            densities.append(per_volume / atoms.get_volume())
            if not DENSITY_RANGE[0] < densities[-1] / densities[0] < DENSITY_RANGE[1]:
                fault = "boils" if densities[-1] < densities[0] else "collapses"
                break
    except MLIPError as error:
        return Verdict("npt", "fail", f"The run at constant pressure broke down. {error}")
    if not fault and len(densities) < FEWEST_STEPS:
        return too_short("npt", len(densities), FEWEST_STEPS)
    times = np.arange(len(densities)) * run.timestep / 1000
    last = densities[-1] if fault else np.mean(densities[-len(densities) // 4 :])
    pressure = f"{run.pressure / units.GPa:g} GPa" if run.pressure else "zero pressure"
    found = (
        f"In {times[-1]:.2g} ps at {run.kelvin:g} K and {pressure}, the density goes from "
        f"{densities[0]:.3g} to {last:.3g} g/cm³."
    )
    advice = (
        f"The structure {fault}. Unless it began far from its own density, add frames at other "
        "volumes, and the energies of lone atoms."
    )
    return judged("npt", not fault, found, advice, {"density": (times, np.array(densities))})
