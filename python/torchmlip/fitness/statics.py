"""The checks of what any potential must obey: its symmetries, and forces that are gradients."""

import numpy as np
from ase import Atoms
from scipy.spatial.transform import Rotation

from torchmlip.deployment.model import Model
from torchmlip.fitness.verdict import Verdict, judged

SYMMETRY_TOLERANCE = 1e-3  # of the largest force, or of 1 eV/Å; float32 gives about 1e-5
STEP, SLOPE_TOLERANCE = 0.005, 0.01  # Å; and of the slope, or of 1 eV/Å


def check_options(model: Model) -> Verdict:
    hazards, limits = model.metadata["hazards"], model.metadata["limits"]
    if hazards or limits:
        return Verdict("options", "fail" if hazards else "warn", " ".join(hazards + limits))
    return Verdict("options", "pass", "No option of the model is known to harm dynamics.")


def check_symmetry(model: Model, atoms: Atoms) -> Verdict:
    generator = np.random.default_rng(0)
    turn = -Rotation.from_rotvec([0.7, -1.1, 0.4]).as_matrix()
    order = generator.permutation(len(atoms))
    moved = atoms[order]
    moved.cell, moved.positions = atoms.cell @ turn, moved.positions @ turn + generator.random(3)
    before, after = model.predict(atoms, False), model.predict(moved, False)
    difference = np.abs(after["forces"] - before["forces"][order] @ turn).max()
    energy = np.abs(after["energies"] - before["energies"][order]).max()
    allowed = SYMMETRY_TOLERANCE * max(1, np.abs(before["forces"]).max())
    found = (
        f"Rotated, mirrored, moved and reordered, forces change by {difference:.1e} eV/Å and "
        f"atoms' energies by {energy:.1e} eV."
    )
    return judged("symmetry", max(difference, energy) < allowed, found, "Try --dtype float64.")


def check_gradients(model: Model, atoms: Atoms) -> Verdict:
    forces = model.predict(atoms, False)["forces"]
    directions = np.random.default_rng(0).normal(size=(4, *forces.shape))
    directions[0] = forces + 1e-9 * directions[0]
    errors = []
    for direction in directions:
        direction /= np.linalg.norm(direction)
        ends = [atoms.copy(), atoms.copy()]
        ends[0].positions -= STEP * direction
        ends[1].positions += STEP * direction
        behind, ahead = (model.predict(end, False)["energy"] for end in ends)
        slope = np.vdot(forces, direction)
        errors.append(abs((behind - ahead) / (2 * STEP) - slope) / max(1, abs(slope)))
    found = f"Forces and finite differences of the energy differ by {max(errors):.2%}."
    advice = "Train a model whose forces are gradients of a smooth energy."
    return judged("gradients", max(errors) < SLOPE_TOLERANCE, found, advice)
