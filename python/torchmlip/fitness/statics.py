"""The checks that need no dynamics."""

from itertools import combinations_with_replacement

import numpy as np
from ase import Atoms
from scipy.spatial.transform import Rotation

from torchmlip.deployment.model import Model
from torchmlip.errors import MLIPError
from torchmlip.fitness.verdict import Curves, Verdict, judged

SYMMETRY_TOLERANCE = 1e-3  # of the largest force, or of 1 eV/Å; float32 gives about 1e-5
STEP, SLOPE_TOLERANCE = 0.005, 0.01  # Å; and of the slope, or of 1 eV/Å
CLOSEST, SCAN_POINTS = 0.2, 60  # Å
DEEPEST_BOND = 15.0  # eV; the strongest real one, in CO, has 11
SAFE_BARRIER = 10.0  # eV; no thermal motion crosses it
LARGEST_JUMP = 1e-4  # eV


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
    mend = "Train a model whose forces are gradients of a smooth energy."
    return judged("gradients", max(errors) < SLOPE_TOLERANCE, found, mend)


def dimer_energies(model: Model, pair: tuple[str, str], lengths: np.ndarray) -> np.ndarray:
    """Relative to the last length. Where the numbers fail, that counts as a bottomless hole."""
    energies = []
    for length in lengths:
        try:
            energies.append(model.predict(Atoms(pair, [[0, 0, 0], [length, 0, 0]]))["energy"])
        except MLIPError:
            energies.append(-np.inf)
    return np.array(energies) - energies[-1]


def check_dimers(model: Model, atoms: Atoms) -> Verdict:
    cutoff, reach = model.metadata["cutoff"], model.metadata["reach"]
    lengths = np.geomspace(CLOSEST, cutoff - 1e-4, SCAN_POINTS)
    lengths = np.append(lengths, [cutoff + 1e-4, reach + 1])
    curves: Curves = {}
    faults: list[str] = []
    doubts: list[str] = []
    for pair in combinations_with_replacement(sorted(set(atoms.symbols)), 2):
        name, energies = "-".join(pair), dimer_energies(model, pair, lengths)
        curves[name] = lengths[:-1], energies[:-1]
        (holes,) = np.nonzero(energies < -DEEPEST_BOND)
        if len(holes):
            barrier = energies[holes[-1] :].max()
            text = f"{name} has a hole at {lengths[holes[-1]]:.2f} Å, behind {barrier:.3g} eV."
            (faults if barrier < SAFE_BARRIER else doubts).append(text)
        elif energies.max() < SAFE_BARRIER:
            faults.append(f"{name} has no repulsive core.")
        if abs(jump := energies[-3] - energies[-2]) > LARGEST_JUMP:
            faults.append(f"{name} jumps by {jump:.2g} eV at the cutoff.")
    if not faults and not doubts:
        found = f"Every pair repels down to {CLOSEST} Å, without a hole, and ends smoothly."
        return Verdict("dimers", "pass", found, curves)
    mend = "Add training frames with close contacts; keep model.zbl=true and smooth options."
    return Verdict(
        "dimers", "fail" if faults else "warn", " ".join([*faults, *doubts, mend]), curves
    )
