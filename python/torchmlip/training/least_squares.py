"""The last step of a training: an exact least-squares fit of the readout's weights to the energies.

The energy is linear in those weights. Stochastic steps leave it off by a meV per atom or two for
whole groups of frames, such as slabs, which the forces hardly feel. The fit removes that. It is
held back by what it would change in the forces, and in the synthetic frames.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmlip.data.batches import Batch, Sample, collate
from torchmlip.models.potential import Potential
from torchmlip.training.dataset import Dataset

MOST_ATOMS, MOST_FRAMES, MOST_MOVED_FRAMES = 30_000, 500, 60
DISPLACEMENT = 0.02  # Å, of each coordinate
PROBES = 16  # random sums over a frame's atoms
# Each of these changes costs as much as an energy error of 1 meV per atom:
FORCE_CHANGE = 0.015  # eV/Å
SYNTHETIC_CHANGE = 0.2  # eV per atom
WEIGHT_CHANGE = 5.0  # of the weights' RMS
OUTLYING = 10.0  # median errors; beyond that a frame pulls no harder


class Readout:
    """The energy of a potential as a linear function of its readout's weights."""

    def __init__(self, potential: Potential) -> None:
        self.potential = potential
        self.weights = potential.network.readout_weights()
        self.generator = torch.Generator().manual_seed(0)

    def energies(self, batch: Batch) -> Tensor:
        return self.potential.energies(batch.vectors, batch.graph)

    def slopes(self, energies: Tensor, sums: Tensor) -> Tensor:
        """Of `sums` [rows, atoms] @ `energies` by the weights, [rows, weights]."""
        rows = [
            torch.autograd.grad(energies, self.weights, row, retain_graph=True)
            for row in sums.to(energies)
        ]
        return torch.stack([torch.cat([x.flatten() for x in row]) for row in rows]).double().cpu()

    def probes(self, atoms: int) -> Tensor:
        """The mean square of these sums estimates that of the atoms' own values."""
        return torch.randn(PROBES, atoms, generator=self.generator).sign() / atoms**0.5

    def force_slopes(self, batch: Batch) -> Tensor:
        """How fast the atoms' energies change as all atoms move, which stands for the forces."""
        graph, probes = batch.graph, self.probes(len(batch.graph.species))
        moves = torch.randn(len(graph.species), 3, generator=self.generator).to(batch.vectors)
        changes = DISPLACEMENT * (moves[graph.neighbors] - moves[graph.centers])
        ends = (batch._replace(vectors=batch.vectors + x * changes) for x in (-0.5, 0.5))
        behind, ahead = (self.slopes(self.energies(end), probes) for end in ends)
        return (ahead - behind) / DISPLACEMENT


def mean_square(rows: Sequence[Tensor]) -> Tensor:
    joined = torch.cat(list(rows))
    return joined.T @ joined / len(joined)


def fit_readout_(
    potential: Potential, dataset: Dataset, synthetic: Sequence[Sample], device: str
) -> None:
    readout = Readout(potential)
    count = min(MOST_FRAMES, max(MOST_MOVED_FRAMES, int(MOST_ATOMS / dataset.atoms_per_frame)))
    frames = [frame for frame in dataset.train.spread(count) if frame.labels.energy is not None]
    if not frames or not readout.weights:
        return
    rows, residuals, moved = [], [], []
    for index, frame in enumerate(frames):
        batch, atoms = dataset.batch([frame], device), len(frame.atoms)
        energies = readout.energies(batch)
        rows.append(readout.slopes(energies, torch.ones(1, atoms) / atoms))
        residuals.append((batch.energies[0] - energies.sum()).item() / atoms)
        if index % -(-len(frames) // MOST_MOVED_FRAMES) == 0:
            moved.append(readout.force_slopes(batch) / FORCE_CHANGE)
    start = torch.cat([weight.detach().flatten() for weight in readout.weights]).double().cpu()
    size = WEIGHT_CHANGE**2 * start.square().mean().clamp(min=1e-12)
    penalty = mean_square(moved) + torch.eye(len(start)) / size
    for first in range(0, len(synthetic), 16):
        energies = readout.energies(collate(list(synthetic[first : first + 16]), device))
        changes = readout.slopes(energies, readout.probes(len(energies))) / SYNTHETIC_CHANGE
        penalty += mean_square([changes]) * min(16, len(synthetic) - first) / len(synthetic)

    design, errors = 1e3 * torch.cat(rows), 1e3 * torch.tensor(residuals, dtype=torch.float64)
    given = torch.tensor([frame.weights[0] for frame in frames], dtype=torch.float64)
    change = torch.zeros_like(start)
    for _ in range(3):
        left = (errors - design @ change).abs() + 1e-12
        weighted = design.T * (given / given.sum() * (OUTLYING * left.median() / left).clamp(max=1))
        change = torch.linalg.solve(weighted @ design + penalty, weighted @ errors)
    with torch.no_grad():
        sizes = [weight.numel() for weight in readout.weights]
        for weight, part in zip(readout.weights, change.split(sizes), strict=True):
            weight += part.view_as(weight).to(weight)
