"""All checks in turn."""

import time
from collections.abc import Callable, Iterator

import numpy as np
from ase import Atoms, units

from torchmlip.data.batches import find_edges
from torchmlip.deployment.model import Model
from torchmlip.errors import MLIPError
from torchmlip.fitness import dynamics, scans, statics
from torchmlip.fitness.integration import Run, default_timestep
from torchmlip.fitness.verdict import Verdict

MOST_STEPS = 3000
FEWEST_ATOMS = 32  # of a periodic cell in a run; the pressure of fewer swings too much
DEFAULT_HEAT = 1000.0  # K


def check_fitness(
    model: Model,
    atoms: Atoms,
    kelvin: float,
    hot: float | None,
    timestep: float | None,
    seconds: float,
    pressure: float | None = 0.0,
) -> Iterator[Verdict]:
    """The runs share the `seconds`, and each leaves what it does not need to the next.

    The `pressure` is in GPa. None leaves out the run at constant pressure.
    """
    model.predict(atoms, False)  # a structure that the model refuses is an error, not a verdict
    if not len(find_edges(atoms, model.metadata["cutoff"])[0]):
        raise MLIPError(
            "No two atoms of the structure are within the cutoff. "
            "Give a molecule, a crystal or a liquid."
        )
    atoms = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
    large = enlarged(atoms)
    rattled = large.copy()
    rattled.rattle(0.03, seed=0)  # a perfect crystal has no forces to compare
    yield statics.check_options(model)
    yield statics.check_symmetry(model, rattled)
    yield statics.check_gradients(model, rattled)
    yield from scans.check_scans(model, atoms, atoms.symbols)

    def run(kelvin: float, seconds: float) -> Run:
        step = timestep or default_timestep(atoms)
        return Run(kelvin, step, MOST_STEPS, seconds, (pressure or 0.0) * units.GPa)

    runs: list[Callable[[float], Verdict]] = [
        lambda limit: dynamics.check_recoil(model, large, limit),
        lambda limit: dynamics.check_drift(model, large, run(kelvin, limit)),
        lambda limit: dynamics.check_heat(model, large, run(hot or DEFAULT_HEAT, limit)),
    ]
    if pressure is not None and atoms.pbc.all() and model.metadata["conservative"]:
        molten = hot or dynamics.melting_temperature(atoms)
        chosen = min(kelvin, molten) if dynamics.is_molecular(atoms) else molten
        runs.append(lambda limit: dynamics.check_npt(model, large, run(chosen, limit)))
    deadline = time.monotonic() + seconds
    for done, check in enumerate(runs):
        yield check((deadline - time.monotonic()) / (len(runs) - done))


def enlarged(atoms: Atoms, fewest: int = FEWEST_ATOMS) -> Atoms:
    """Repeated along its shortest periodic directions, until it has so many atoms."""
    repeats = np.ones(3, int)
    while atoms.pbc.any() and len(atoms) * repeats.prod() < fewest:
        repeats[np.where(atoms.pbc, repeats * atoms.cell.lengths(), np.inf).argmin()] += 1
    return atoms.repeat(repeats)
