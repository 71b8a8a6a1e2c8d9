"""Neighbour search inside TorchScript, for any cell and any mix of periodic directions."""

import torch
from torch import Tensor

from torchmlip.ops.library import Operator


class NeighborSearch(Operator):
    """Centres (sorted), neighbours and float64 vectors of all directed edges within the cutoff.

    Each periodic image is an edge of its own. Positions need not be wrapped. The CPU's operator
    keeps candidates within a skin between calls; the reference, which serves GPUs, searches anew.
    """

    def __init__(self, cutoff: float) -> None:
        super().__init__()
        self.cutoff = cutoff

    def forward(
        self, positions: Tensor, cell: Tensor, periodic: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        positions, cell = positions.detach().double(), cell.detach().double()
        if self.native:
            if positions.is_cpu:
                return torch.ops.torchmlip.neighbors(positions, cell, periodic, self.cutoff)
        return self.reference(positions, cell, periodic)

    def reference(
        self, positions: Tensor, cell: Tensor, periodic: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Surrounds the cell with explicit images, then searches cubic bins of that cluster."""
        count = positions.size(0)
        if not bool(positions.isfinite().all()):
            raise ValueError("A position is not a finite number.")
        points, atoms = with_images(positions, cell[periodic], self.cutoff)
        if count == 0:
            return atoms, atoms, points

        bins = ((points - points.amin(0)) / self.cutoff).long() + 1
        sizes = bins.amax(0) + 2
        strides = torch.stack([sizes[1] * sizes[2], sizes[2], torch.ones_like(sizes[2])])
        keys = (bins * strides).sum(1)
        sorted_keys, order = keys.sort(stable=True)
        steps = torch.arange(-1, 2, device=positions.device)
        around = keys[:count, None] + (steps[:, None] * strides[0] + steps * strides[1]).flatten()
        # Three bins along the last axis are one run of the sorted keys: nine runs for each atom.
        starts = torch.searchsorted(sorted_keys, around - 1).flatten()
        lengths = torch.searchsorted(sorted_keys, around + 2).flatten() - starts
        runs = torch.repeat_interleave(lengths)
        places = torch.arange(runs.size(0), device=positions.device)
        candidates = order[places + (starts - lengths.cumsum(0) + lengths)[runs]]
        centers = runs // 9
        vectors = points[candidates] - points[centers]
        near = ((vectors * vectors).sum(1) < self.cutoff**2) & (candidates != centers)
        return centers[near], atoms[candidates[near]], vectors[near]


def with_images(positions: Tensor, lattice: Tensor, cutoff: float) -> tuple[Tensor, Tensor]:
    """The wrapped positions, then their images near the cell, and the atom that each point is."""
    atoms = torch.arange(positions.size(0), device=positions.device)
    if lattice.size(0) == 0:
        return positions, atoms
    if float(torch.linalg.svdvals(lattice)[-1]) < 1e-6:
        raise ValueError(
            "The cell has no volume along its periodic directions. "
            "Give a cell, or switch periodicity off."
        )
    reciprocal = torch.linalg.pinv(lattice)  # [3, periodic directions]
    margins = cutoff * torch.linalg.vector_norm(reciprocal, dim=0)
    if float((2 * margins.ceil() + 1).prod()) > 1e5:
        raise ValueError("An atom has too many neighbours. Is the cell in Angstrom?")
    points = positions - (positions @ reciprocal).floor() @ lattice
    for axis in range(lattice.size(0)):
        fractions = points @ reciprocal[:, axis]
        all_points, all_atoms = [points], [atoms]
        reach = int(margins[axis].ceil())
        for image in range(-reach, reach + 1):
            if image != 0:
                near = (fractions + (image - 0.5)).abs() <= 0.5 + margins[axis]
                all_points.append(points[near] + image * lattice[axis])
                all_atoms.append(atoms[near])
        points, atoms = torch.cat(all_points), torch.cat(all_atoms)
    return points, atoms
