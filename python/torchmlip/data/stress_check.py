"""Whether stress labels have the sign and the scale that the forces and energies imply.

A pair potential is fitted without the stresses. It is crude, but a wrong sign or unit is cruder.
"""

import numpy as np
from ase.data import covalent_radii

from torchmlip.data.batches import frame_edges
from torchmlip.data.block import Block
from torchmlip.data.frames import Frame, volume_of
from torchmlip.data.options import option_name

CUTOFF = 5.0  # Å
GAUSSIANS = 12
MOST_FRAMES, MOST_ATOMS = 128, 1000
MOST_ELEMENTS = 4  # beyond that, all pairs share one function of the scaled distance
ENERGY_WEIGHT = 10.0  # per atom, against a force component's 1
LEAST_CORRELATION = 0.6
LARGEST_RATIO = 8.0  # the nearest other unit, Ry/Bohr³ or GPa, is 90 times off


class StressCheck:
    def __init__(self) -> None:
        self._frames: list[Frame] = []
        self._seen, self._stride = 0, 1

    def add(self, block: Block) -> None:
        """Keeps an evenly spaced sample."""
        is_usable = block.has_labels()[:, 1:].all(1) & (block.sizes <= MOST_ATOMS)
        for index in np.flatnonzero(is_usable & ~block.is_kinetic).tolist():
            if self._seen % self._stride == 0:
                self._frames.append(block.frame(index))
            self._seen += 1
            if len(self._frames) > MOST_FRAMES:
                self._frames, self._stride = self._frames[::2], 2 * self._stride

    def doubts(self) -> list[str]:
        ratio, correlation = compare(self._frames) if self._frames else (1.0, 0.0)
        if abs(correlation) < LEAST_CORRELATION:
            return []
        found = []
        if ratio < 0:
            found.append(
                "The stresses have the opposite sign to those that the forces imply. Tension must "
                "be positive in a stress and negative in a virial. Change "
                f"{option_name('stress_sign')}: it is 'usual' or 'reversed'."
            )
        if not 1 / LARGEST_RATIO < abs(ratio) < LARGEST_RATIO:
            found.append(
                f"The stresses are about {abs(ratio):.3g} times those that the forces imply (GPa "
                f"would make 160, kbar 1600). Give their unit with {option_name('stress_unit')}, "
                f"or, if they are virials, name them with {option_name('virial_key')}."
            )
        return found


def compare(frames: list[Frame]) -> tuple[float, float]:
    """The ratio of the labels' variation to that of the implied stresses, and their correlation."""
    elements = np.unique(np.concatenate([frame.atoms.numbers for frame in frames]))
    rows, targets, stresses = [], [], []
    for frame in frames:
        energy, forces, stress = pair_terms(frame, elements)
        labels = np.asarray(frame.labels.forces).ravel()
        known = np.isfinite(labels)
        rows.append(np.pad(forces[known], [(0, 0), (0, len(elements))]))
        targets.append(labels[known])
        if frame.labels.energy is not None:
            counts = (frame.atoms.numbers == elements[:, None]).sum(1)
            weight = ENERGY_WEIGHT / len(frame.atoms)
            rows.append(weight * np.concatenate([energy, counts])[None])
            targets.append(np.array([weight * frame.labels.energy]))
        stresses.append(stress)
    design = np.concatenate(rows)
    gram = design.T @ design
    terms = len(gram) - len(elements)
    gram[:terms, :terms] += np.eye(terms) * (1e-6 * gram[:terms, :terms].max() + 1e-12)
    weights = np.linalg.lstsq(gram, design.T @ np.concatenate(targets), 1e-14)[0][:terms]
    implied = np.array(stresses) @ weights
    given = np.array([np.ravel(frame.labels.stress) for frame in frames])  # type: ignore[arg-type]
    # Forces barely fix a constant pressure, so only variations count.
    implied, given = ((x - x.mean(0)).ravel() for x in (implied, given))
    sizes = np.linalg.norm(implied), np.linalg.norm(given)
    if len(frames) < 4 or min(sizes) < 1e-9:
        return 1.0, 0.0
    correlation = float(implied @ given / (sizes[0] * sizes[1]))
    return float(np.sign(correlation) * sizes[1] / sizes[0]), correlation


def pair_terms(frame: Frame, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The basis functions' energies [terms], forces [3 × atoms, terms] and stress [9, terms]."""
    centers, neighbors, vectors = (x.numpy() for x in frame_edges(frame, CUTOFF))
    ends = frame.atoms.numbers[[centers, neighbors]]
    lengths = np.linalg.norm(vectors, axis=1)[:, None]
    if len(elements) <= MOST_ELEMENTS:
        low, high = np.sort(np.searchsorted(elements, ends), axis=0)
        kinds, count = high * (high + 1) // 2 + low, len(elements) * (len(elements) + 1) // 2
    else:
        kinds, count = np.zeros(len(centers), int), 1
    start = 0.6 * covalent_radii[ends].sum(0)[:, None]
    width = np.maximum(CUTOFF - start, 1.0) / GAUSSIANS
    offsets = (lengths - start) / width - np.arange(GAUSSIANS)
    bumps, fading = np.exp(-0.5 * offsets**2), 1 - (lengths / CUTOFF) ** 4
    values = bumps * fading**2
    slopes = -offsets / width * values - 8 * bumps * fading * lengths**3 / CUTOFF**4
    gradients = (vectors / lengths)[:, :, None] * slopes[:, None]  # [edges, 3, gaussians]
    forces = np.zeros((len(frame.atoms), count, 3, GAUSSIANS))
    np.add.at(forces, (centers, kinds), gradients)
    chosen = np.eye(count)[kinds]  # each pair is two edges, hence the halves
    stress = np.einsum(
        "eap,ebg->abpg", vectors[:, :, None] * chosen[:, None], gradients, optimize=True
    )
    return (
        (chosen.T @ values).ravel() / 2,
        forces.transpose(0, 2, 1, 3).reshape(-1, count * GAUSSIANS),
        stress.reshape(9, -1) / (2 * volume_of(frame.atoms)),
    )
