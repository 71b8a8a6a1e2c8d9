"""What no parser can notice: labels that are well formed, and cannot be those of their frames."""

from collections import Counter, defaultdict

import numpy as np

from torchmlip.data.batches import frame_edges
from torchmlip.data.block import Block
from torchmlip.data.energy_changes import EnergyChanges
from torchmlip.data.frames import Labels
from torchmlip.data.options import ReadOptions, option_name

MOST_NAMED = 5
LARGEST_FORCE = 1e4  # eV/Å; two tungsten atoms at 0.5 Å feel less
LARGEST_STRESS = 60.0  # eV/Å³, about 10 TPa
DEEPEST_ATOM = 32.0  # eV, times Z^(7/3); Thomas and Fermi's atom has 21
LEAST_TORQUE, LEAST_TORQUE_SHARE = 0.3, 0.03  # eV, and of the most that the forces could give
SYMMETRY_CUTOFF = 4.0  # Å

FINDINGS = {
    "zeroed": (
        "the forces on some atoms are exactly zero, which no symmetry explains. Those atoms count "
        "as fixed, and their true forces are lost. To leave them out, set "
        f"{option_name('fixed_atoms')} to exclude"
    ),
    "zero energy": (
        "the energy is exactly zero. If that is a placeholder, remove it or add "
        "config_energy_weight=0"
    ),
    "zero stress": (
        "the stress is exactly zero, though the forces are not. If that is a placeholder, remove "
        "it or add config_stress_weight=0"
    ),
    "large force": f"a force exceeds {LARGEST_FORCE:,.0f} eV/Å. Check its unit",
    "large stress": (
        f"no matter has a stress this large (over {LARGEST_STRESS:.0f} eV/Å³). Give its unit with "
        f"{option_name('stress_unit')}, or name it as a virial with {option_name('virial_key')}"
    ),
    "large energy": (
        "the energy is larger than that of all the atoms' electrons. Check its unit "
        f"({option_name('energy_unit')})"
    ),
    "torque": (
        "the forces would turn the whole molecule. Unless a field acts on it, they belong to "
        "another orientation or order of its atoms"
    ),
    "work": (
        "the energy has changed from the frame before in a way that the forces contradict. One of "
        "the two may be unconverged, in another electronic state, or paired with the wrong geometry"
    ),
}


class Plausibility:
    """Looks at the blocks of one file."""

    def __init__(self, options: ReadOptions, trusts_stress: bool) -> None:
        self.options = options
        self.changes = EnergyChanges(trusts_stress)
        self.labels: Counter[str] = Counter()
        self._counts: Counter[str] = Counter()
        self._places: dict[str, list[int]] = defaultdict(list)

    def inspect_(self, block: Block) -> None:
        """Also marks the atoms whose forces were set to zero as fixed."""
        has = block.has_labels()
        self.labels.update(dict(zip(Labels._fields, has.sum(0).tolist(), strict=True)))
        strengths = np.sqrt(np.einsum("ij,ij->i", block.forces, block.forces))
        strongest, is_many = block.largest(strengths), block.sizes > 1
        is_zero = strengths == 0
        if is_zero.any():
            block.fixed |= is_zero & lack_symmetry(block, strengths)[block.owners]
        is_zeroed = block.largest(is_zero & block.fixed) & ~block.largest(~is_zero & block.fixed)
        is_zeroed &= (strongest > 0) | ~block.largest(~block.fixed)
        could_have = np.stack([np.ones_like(is_many), is_many, is_many & (block.volumes > 0)], 1)
        lacks = could_have & ~has & (block.weights > 0)
        found = {
            "zeroed": is_zeroed & is_many & (self.options.fixed_atoms == "include"),
            "zero energy": (block.energies == 0) & (strongest > 0),
            "zero stress": ~block.stresses.any((1, 2)) & (strongest > 0),
            "large force": strongest > LARGEST_FORCE,
            "large stress": np.abs(block.stresses).max((1, 2)) > LARGEST_STRESS,
            "large energy": np.abs(block.energies)
            > DEEPEST_ATOM * block.total(block.numbers ** (7 / 3)),
            "torque": are_turned(block, strengths),
            "work": self.changes.contradictions(block),
            **dict(zip(Labels._fields, lacks.T, strict=True)),
        }
        for name, flags in found.items():
            if flags.any():
                self._counts[name] += int(flags.sum())
                self._places[name] = [*self._places[name], *block.places[flags]][:MOST_NAMED]

    def _frames(self, name: str) -> str:
        count, named = self._counts[name], ", ".join(map(str, self._places[name]))
        return f"{count} frame(s) ({named}{', …' if count > MOST_NAMED else ''})"

    def gaps(self) -> list[str]:
        """A sentence for each label that only some frames have, to follow the file's name."""
        partial = (label for label in Labels._fields if self._counts[label] and self.labels[label])
        return [f"{self._frames(label)} lack the {label}, which others have." for label in partial]

    def doubts(self) -> list[str]:
        """Likewise for each finding."""
        found = {x: f"in {self._frames(x)}, {FINDINGS[x]}." for x in FINDINGS if self._counts[x]}
        if ratio := self.changes.wrong_ratio():
            found["work"] = (
                f"from frame to frame, the energy changes by {ratio:.3g} times the work of the "
                "forces. The forces may be gradients, or have another unit than the energies "
                f"over the lengths ({option_name('length_unit')})."
            )
        return list(found.values())


def lack_symmetry(block: Block, strengths: np.ndarray) -> np.ndarray:
    """Flags the frames in which some force is zero, though symmetry cannot make it so.

    That takes a site at which no direction is special. Then the forces sum to zero, and each atom
    that feels one has a partner that feels one as strong. If no atom does, any pair potential must
    agree.
    """
    lacking = np.zeros(len(block), bool)
    has_zeros = block.largest((strengths == 0) & ~block.fixed)
    for index in np.flatnonzero(has_zeros & (block.sizes > 1)):
        own = slice(block.starts[index], block.starts[index] + block.sizes[index])
        felt = np.sort(strengths[own][strengths[own] > 0])
        rounding = 2e-3 * np.sqrt(len(felt))
        if not len(felt):
            frame = block.frame(index)
            centers, _, vectors = (x.numpy() for x in frame_edges(frame, SYMMETRY_CUTOFF))
            pulls = (1 - np.linalg.norm(vectors, axis=1) / SYMMETRY_CUTOFF) ** 3
            net = [np.bincount(centers, pulls * vectors[:, axis], 1) for axis in range(3)]
            lacking[index] = np.abs(net).max() > 1e-3
        elif np.abs(block.forces[own].sum(0)).max() > rounding:
            lacking[index] = True
        elif frame_touches(block, index, strengths[own] == 0):
            gaps = np.diff(felt, prepend=-np.inf, append=np.inf)
            lacking[index] = np.minimum(gaps[:-1], gaps[1:]).max() > 2e-3
    return lacking


def frame_touches(block: Block, index: np.integer, atoms: np.ndarray) -> bool:
    """Whether any of these atoms has a neighbour. One without needs no symmetry to be at rest."""
    return bool(atoms[frame_edges(block.frame(index), SYMMETRY_CUTOFF)[0].numpy()].any())


def are_turned(block: Block, strengths: np.ndarray) -> np.ndarray:
    is_free = ~block.pbc.any(1) & ~block.largest(block.fixed)
    if not is_free.any():
        return is_free
    arms = block.positions - (block.total(block.positions) / block.sizes[:, None])[block.owners]
    torques = np.linalg.norm(block.total(np.cross(arms, block.forces)), axis=1)
    most = block.total(np.sqrt(np.einsum("ij,ij->i", arms, arms)) * strengths)
    return is_free & (torques > np.maximum(LEAST_TORQUE, LEAST_TORQUE_SHARE * most))
