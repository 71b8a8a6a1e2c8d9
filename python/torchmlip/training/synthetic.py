"""Synthetic frames, far from the data, with wide bounds instead of labels.

They are dimers, small random clusters, and training frames scaled up or down. A model that stays
within the bounds pays nothing, so they decide only what the data leaves open.
"""

from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from torchmlip.data.batches import Sample, collate
from torchmlip.data.chemistry import binding_energies
from torchmlip.data.frames import Frame, Labels
from torchmlip.models.options import ModelOptions
from torchmlip.models.short_range import short_range
from torchmlip.ops.contacts import pair_name, pair_table
from torchmlip.ops.envelope import envelope
from torchmlip.ops.graph import forces_from, sum_by_index
from torchmlip.training.bond_model import BondModel, rose_curve
from torchmlip.training.dataset import Dataset
from torchmlip.training.short_range import contact_onsets

NO_LABELS = Labels(None, None, None)
DIMERS_PER_PAIR, CLUSTERS, MOST_DIMERS = 128, 640, 4096
CLUSTER_SIZES = (3, 13)  # from, and below
TIGHTEST, LOOSEST = 1.0, 1.6  # a cluster's longest link, in bonds; holes hide in the tight ones
CLUSTER_WIDTH = 2.5  # of a cluster's bounds, over a dimer's
CLOSEST = 0.85  # of the handover's onset; closer than this, the network sees nothing new
# Shares of a batch's atoms:
DIMER_SHARE, CLUSTER_SHARE, SCALED_SHARE = 0.08, 0.25, 0.2
MOST_CANDIDATES = 200
SOFTEST, STIFFEST = 2.5, 8.0  # of Rose's curve
COMPRESSED, EXPANDED = (0.72, 0.92), (1.1, 2.0)  # the scales
UNKNOWN_MINIMUM = 0.04  # how far a frame's best scale may lie from 1
STEPS_PER_STRIDE, LONGEST_STRIDE = 400, 5


def is_due(step: int) -> bool:
    """At first every batch has synthetic frames. Keeping a model within the bounds takes fewer."""
    return step % min(1 + step // STEPS_PER_STRIDE, LONGEST_STRIDE) == 0


class Bounds(NamedTuple):
    """Of one or several structures. An interval is its lower and its upper end."""

    energies: Tensor  # [structures, 2], eV per atom above the lone atoms
    slopes: Tensor  # [structures, 2], of that energy by the logarithm of the scale
    forces: Tensor  # [atoms, 4]: the centre and the radius of a ball, eV/Å


class Synthetic(NamedTuple):
    sample: Sample
    bounds: Bounds


class SyntheticFrames:
    """What `draw` returns depends on the seed and the step alone, as resuming needs."""

    def __init__(self, dataset: Dataset, options: ModelOptions, seed: int) -> None:
        self.dataset, self.options, self.seed = dataset, options, seed
        statistics = dataset.statistics
        self.elements = elements = statistics.elements
        self.bond_model = BondModel(elements, options.cutoff, dataset.usual_contacts)
        onsets = contact_onsets(elements, statistics.shortest_distances)
        self.closest = CLOSEST * pair_table(elements, onsets).numpy()
        generator = np.random.default_rng([seed, 0, 0])
        self.dimers = self.bounded(self.random_dimers(generator))
        self.clusters = self.bounded([self.random_cluster(generator) for _ in range(CLUSTERS)])
        self.calm_frames = self.find_calm_frames()

    def draw(self, step: int, batch_atoms: float) -> list[Synthetic]:
        generator = np.random.default_rng([self.seed, step, 1])

        def count(share: float, atoms: float) -> int:
            return int(share * batch_atoms / atoms + generator.random())

        drawn = [
            pool[index]
            for pool, wanted in (
                (self.dimers, count(DIMER_SHARE, 2)),
                (self.clusters, count(CLUSTER_SHARE, (sum(CLUSTER_SIZES) - 1) / 2)),
            )
            if pool
            for index in generator.integers(len(pool), size=wanted)
        ]
        if self.calm_frames:
            scaled = count(SCALED_SHARE, self.dataset.atoms_per_frame)
            drawn += [self.scaled_frame(generator) for _ in range(scaled)]
        return drawn

    def random_dimers(self, generator: np.random.Generator) -> list[Atoms]:
        """None of a pair whose dimer the frames have."""
        count, cutoff = len(self.elements), self.options.cutoff
        pairs = [
            (a, b)
            for a in range(count)
            for b in range(a + 1)
            if pair_name(self.elements[a], self.elements[b]) not in self.dataset.dimers
        ]
        each = min(DIMERS_PER_PAIR, max(1, MOST_DIMERS // max(len(pairs), 1)))
        return [
            Atoms([self.elements[a], self.elements[b]], [[0, 0, 0], [length, 0, 0]])
            for a, b in pairs
            for place in (np.arange(each) + generator.random(each)) / each
            if (length := self.closest[a, b] * (cutoff / self.closest[a, b]) ** place**1.5) < cutoff
        ]

    def random_cluster(self, generator: np.random.Generator) -> Atoms:
        """Each atom lies within about a bond's length of an earlier one."""
        species = generator.integers(len(self.elements), size=generator.integers(*CLUSTER_SIZES))
        positions, bonds = np.zeros((1, 3)), self.bond_model.lengths.numpy()
        longest = TIGHTEST + (LOOSEST - TIGHTEST) * generator.random() ** 2
        while (count := len(positions)) < len(species):
            partner, direction = generator.integers(count), generator.normal(size=3)
            pair = species[count], species[partner]
            nearest = self.closest[pair]
            length = (
                nearest + (longest * max(bonds[pair], 1.2 * nearest) - nearest) * generator.random()
            )
            trial = positions[partner] + length * direction / np.linalg.norm(direction)
            distances = np.linalg.norm(positions - trial, axis=1)
            if (distances >= self.closest[species[count], species[:count]]).all():
                positions = np.vstack([positions, trial])
        return Atoms([self.elements[index] for index in species], positions)

    def sample_of(self, atoms: Atoms) -> Sample:
        return self.dataset.sample(Frame(atoms, NO_LABELS, "a synthetic frame"))

    def bounded(self, structures: list[Atoms]) -> list[Synthetic]:
        """About the bond model's values. For a dimer the bounds keep the sign of the force."""
        if not structures:
            return []
        samples = [self.sample_of(atoms) for atoms in structures]
        batch, core = collate(samples), short_range(self.options, self.dataset.statistics)
        graph, sizes = batch.graph, batch.sizes
        shown = None if core is None else core.show(batch.vectors, graph)
        seen = (batch.vectors if shown is None else shown.vectors).clone().requires_grad_()
        repulsion, attraction, pulls = self.bond_model.terms(seen, graph)
        (gradients,) = torch.autograd.grad((repulsion - attraction).sum(), seen)
        energies, pulls = (repulsion - attraction).detach(), pulls.detach()
        if core is not None:
            energies, gradients = core.complete(shown, energies, gradients, batch.vectors)  # type: ignore[arg-type]

        def per_atom(values: Tensor) -> Tensor:
            return sum_by_index(values.detach(), graph.structures, len(sizes)) / sizes

        width = torch.where(sizes == 2, 1.0, CLUSTER_WIDTH)
        middle, forces = per_atom(energies), forces_from(gradients, graph)
        margin = 0.4 * middle.abs() + width * (0.15 * per_atom(repulsion) + 0.03)
        pushes = sum_by_index(gradients.norm(dim=1), graph.centers, len(forces))
        radii = 1.2 * pushes + width[graph.structures] ** 2 * (0.25 * pulls + 0.03)
        balls = torch.cat([forces, radii[:, None]], 1).split(sizes.tolist())
        intervals = torch.stack([middle - margin, middle + margin], 1).split(1)
        any_slope = torch.tensor([[-torch.inf, torch.inf]], dtype=torch.float64)
        return [
            Synthetic(sample, Bounds(interval, any_slope, ball))
            for sample, interval, ball in zip(samples, intervals, balls, strict=True)
        ]

    def find_calm_frames(self) -> list[tuple[Atoms, float]]:
        """The better bound half of the frames, with their binding energies per atom."""
        statistics, found = self.dataset.statistics, []
        lone = dict(zip(self.elements, statistics.reference_energies, strict=True))
        for frame in self.dataset.train.spread(MOST_CANDIDATES):
            atoms, energy = frame.atoms, frame.labels.energy
            numbers, counts = np.unique(atoms.numbers, return_counts=True)
            usual = float(binding_energies(numbers.tolist(), counts[None] / len(atoms))[0])
            binding = usual
            if energy is not None:
                binding = (sum(lone[name] for name in atoms.symbols) - energy) / len(atoms)
            if binding > 0.1 * usual and len(self.sample_of(atoms).vectors):
                found.append((binding / usual, atoms, binding))
        found.sort(key=lambda entry: -entry[0])
        return [(atoms, binding) for _, atoms, binding in found[: (len(found) + 1) // 2]]

    def scaled_frame(self, generator: np.random.Generator) -> Synthetic:
        """Bounded by the softest and the stiffest binding curve of real matter."""
        original, binding = self.calm_frames[generator.integers(len(self.calm_frames))]
        is_compressed = generator.random() < 1 / 3
        low, high = COMPRESSED if is_compressed else EXPANDED
        scale = low * (high / low) ** (generator.random() ** (1 if is_compressed else 1.5))
        atoms = Atoms(
            original.numbers,
            scale * original.positions,
            cell=scale * original.cell,
            pbc=original.pbc,
        )
        sample = self.sample_of(atoms)
        curves = binding * np.array(
            [
                rose_curve(scale - 1 + shift, stiffness) * [1, scale]
                for stiffness in (SOFTEST, 5.0, STIFFEST)
                for shift in (-UNKNOWN_MINIMUM, UNKNOWN_MINIMUM)
            ]
        )
        (lowest, least), (highest, most) = curves.min(0), curves.max(0)
        if is_compressed:  # ZBL may be stiffer
            highest, least, most = highest + 2 * (highest + binding), 3 * least, 0.5 * most
        else:  # the binding must be gone by the time that the last neighbours leave the cutoff
            nearest = torch.full([len(atoms)], self.options.cutoff, dtype=torch.float64)
            nearest.scatter_reduce_(0, sample.centers, sample.vectors.norm(dim=1), "amin")
            left = float(envelope(nearest / self.options.cutoff).mean())
            highest, least, most = 0.5 * left * highest, 0.5 * left * least, 3.5 * binding
        forces = torch.zeros(len(atoms), 4, dtype=torch.float64)
        forces[:, 3] = torch.inf if is_compressed else 3 * binding + 1
        if not self.options.conservative:
            least, most = -np.inf, np.inf
        intervals = torch.tensor([[[lowest, highest]], [[least, most]]], dtype=torch.float64)
        return Synthetic(sample, Bounds(intervals[0], intervals[1], forces))


def joined(frames: list[Synthetic]) -> Bounds:
    columns = zip(*(frame.bounds for frame in frames), strict=True)
    return Bounds(*(torch.cat(column) for column in columns))
