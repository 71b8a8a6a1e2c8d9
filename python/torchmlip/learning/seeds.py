"""The frames to label before there is a model: rattled and strained cells, and lone atoms."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from ase import Atoms
from ase.data import ground_state_magnetic_moments

from torchmlip.data.batches import find_edges

RATTLES = (0.01, 0.07)  # the range of the spreads, over each atom's nearest distance
CLOSEST = 0.75  # of that distance; rattling brings no neighbour nearer
STRETCH, SHEAR = 0.04, 0.02  # the largest change of all lengths, and the spread of the rest
SEARCH_RADIUS = 4.0  # Å
# Around a lone atom, beyond twice the cutoff. Unequal, so that open shells are not degenerate.
MARGINS = np.array([0.1, 0.2, 0.3])  # Å


def nearest_distances(atoms: Atoms) -> np.ndarray:
    centers, _, vectors = (x.numpy() for x in find_edges(atoms, SEARCH_RADIUS))
    nearest = np.full(len(atoms), SEARCH_RADIUS)
    np.minimum.at(nearest, centers, np.linalg.norm(vectors, axis=1))
    return nearest


def strained(atoms: Atoms, stretch: float, generator: np.random.Generator) -> Atoms:
    """Within the periodic directions, with a random shear."""
    atoms, lattice = atoms.copy(), atoms.cell.array[atoms.pbc]
    shear = SHEAR * generator.normal(size=(3, 3)).clip(-2, 2)
    within = np.linalg.pinv(lattice) @ lattice
    change = np.eye(3) + within @ (stretch * np.eye(3) + (shear + shear.T) / 2) @ within
    atoms.cell, atoms.positions = atoms.cell.array @ change, atoms.positions @ change
    return atoms


def rattled(atoms: Atoms, spread: float, generator: np.random.Generator) -> Atoms:
    nearest, moved = nearest_distances(atoms), atoms.copy()
    shifts = spread * nearest[:, None] * generator.normal(size=(len(atoms), 3))
    while True:  # ends, as the atoms that are too close move back
        moved.positions = atoms.positions + shifts
        if not (too_close := nearest_distances(moved) < CLOSEST * nearest).any():
            return moved
        shifts[too_close] *= 0.7
        shifts *= 0.99


def seed_frames(starts: Sequence[Atoms], count: int, generator: np.random.Generator) -> list[Atoms]:
    spreads = generator.permutation(np.linspace(*RATTLES, count))
    stretches = generator.permutation(np.linspace(-STRETCH, STRETCH, count))
    frames = [
        rattled(strained(start, stretch, generator), spread, generator)
        for start, spread, stretch in zip(cycle(starts), spreads, stretches)
    ]
    for atoms in frames:
        atoms.info["config_type"] = "seed"
    return frames


def lone_atoms(starts: Sequence[Atoms], reach: float) -> list[Atoms]:
    """In a periodic box if a start has one, since a plane-wave code takes nothing else."""
    frames, is_periodic = [], any(start.pbc.any() for start in starts)
    for number in sorted({int(z) for start in starts for z in start.numbers}):
        atom = Atoms([number], cell=2 * reach + MARGINS, pbc=is_periodic)
        atom.center()
        atom.set_initial_magnetic_moments(np.nan_to_num([ground_state_magnetic_moments[number]]))
        atom.info["config_type"] = "IsolatedAtom"
        frames.append(atom)
    return frames
