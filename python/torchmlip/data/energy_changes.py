"""Compares the change of energy between two close frames with the work of their forces.

    E₂ − E₁ ≈ −½ (F₁ + F₂) · (x₂ − x₁) + ½ (V₁σ₁ + V₂σ₂) : ε

This is exact for a harmonic surface, so its error is of third order in the step.
"""

import numpy as np

from torchmlip.data.block import Block

LONGEST_STEP = 0.15  # Å, of any atom
LARGEST_STRAIN = 0.02
ANHARMONICITY = 2.0  # per Å: the third-order term over the second-order one; bonds have about 1
NOISE = 0.02  # eV, and 0.5 meV for each atom
STRESS_NOISE = 0.05  # eV/Å³; Pulay stress


class EnergyChanges:
    def __init__(self, trusts_stress: bool) -> None:
        self.trusts_stress = trusts_stress
        self._pairs = self._contradictions = 0
        self._products = np.zeros((2, 2))  # of the changes and the works that contradict them

    def contradictions(self, block: Block) -> np.ndarray:
        """Flags the second frame of each such pair."""
        flags = np.zeros(len(block), bool)
        is_first = np.append(block.sizes[1:] == block.sizes[:-1], False)
        if not is_first.any():
            return flags
        firsts, one = np.flatnonzero(is_first), np.flatnonzero(is_first[block.owners])
        sizes = block.sizes[firsts]
        other, starts = one + np.repeat(sizes, sizes), np.cumsum(sizes) - sizes
        steps, strains = displacements(block, firsts, one, other)
        lengths = np.sqrt(np.einsum("ij,ij->i", steps, steps))
        lengths[block.numbers[one] != block.numbers[other]] = np.inf
        longest, strain = np.maximum.reduceat(lengths, starts), np.abs(strains).max((1, 2))
        is_close = (longest < LONGEST_STEP) & (strain < LARGEST_STRAIN * self.trusts_stress + 1e-6)
        if not is_close.any():
            return flags

        before, after = block.forces[one], block.forces[other]
        works = -0.5 * np.add.reduceat(np.einsum("ij,ij->i", before + after, steps), starts)
        bending = np.linalg.norm(after - before, axis=1) * lengths.clip(max=LONGEST_STEP)
        noise = NOISE + 5e-4 * sizes + 2.4e-7 * np.abs(block.energies[firsts])  # float32, too
        slack = ANHARMONICITY * longest.clip(max=LONGEST_STEP) * np.add.reduceat(bending, starts)
        if (is_strained := strain > 1e-6).any():
            virials = block.stresses * block.volumes[:, None, None]
            virials[block.is_kinetic] = np.nan
            of_cell = 0.5 * ((virials[firsts] + virials[firsts + 1]) * strains).sum((1, 2))
            works += np.where(is_strained, of_cell, 0)
            slack += STRESS_NOISE * block.volumes[firsts] * np.abs(strains).sum((1, 2))
            noise += 5e-3 * sizes * is_strained  # the basis changes with the cell
        changes = block.energies[firsts + 1] - block.energies[firsts]
        allowed = noise + slack + 0.2 * np.minimum(np.abs(works), np.abs(changes))
        is_wrong = is_close & (np.abs(changes - works) > allowed)
        self._pairs += int((is_close & (np.abs(changes) + np.abs(works) > 2 * allowed)).sum())
        self._contradictions += int(is_wrong.sum())
        wrong = np.stack([changes[is_wrong], works[is_wrong]])
        self._products += wrong @ wrong.T
        flags[firsts[is_wrong] + 1] = True
        return flags

    def wrong_ratio(self) -> float:
        """Of change to work, if one ratio explains most of the pairs. Otherwise 0."""
        (changes, both), (_, works) = self._products
        if 2 * self._contradictions <= self._pairs or both**2 <= 0.9 * changes * works:
            return 0.0
        ratio = float(both / works)
        return ratio if self._contradictions > 1 or 1 / 100 < abs(ratio) < 1 / 8 else 0.0


def displacements(
    block: Block, firsts: np.ndarray, one: np.ndarray, other: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the atoms `one` to the atoms `other`, apart from the strain; and the frames' strains."""
    has_cell = block.volumes > 1e-6
    if not has_cell.any():
        return block.positions[other] - block.positions[one], np.zeros((len(firsts), 3, 3))
    cells = np.where(has_cell[:, None, None], block.cells, np.eye(3))
    inverses = np.linalg.inv(cells)
    fractions = np.einsum("ni,nij->nj", block.positions, inverses[block.owners])
    moves, owners = fractions[other] - fractions[one], block.owners[one]
    moves -= np.round(moves) * (block.pbc & has_cell[:, None])[owners]
    strains = inverses[firsts] @ cells[firsts + 1] - np.eye(3)
    return np.einsum("ni,nij->nj", moves, cells[owners]), strains
