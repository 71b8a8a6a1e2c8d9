"""A repulsive core, so that atoms cannot fall into holes where there was no training data."""

import torch
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr, Hartree
from torch import Tensor, nn

from torchmlip.nn.radial import envelope
from torchmlip.ops.graph import Graph, sum_by_index
from torchmlip.ops.library import keep_constants


class ZBL(nn.Module):
    """The screened nuclear repulsion of Ziegler, Biersack and Littmark. Nothing in it is trained.

    It fades out smoothly at the sum of the two covalent radii, or at the cutoff if that is shorter.
    """

    by_pair: Tensor
    amplitudes: Tensor
    decays: Tensor

    def __init__(self, elements: list[str], cutoff: float) -> None:
        super().__init__()
        numbers = [atomic_numbers[element] for element in elements]
        charges = torch.tensor(numbers, dtype=torch.float64)
        radii = torch.from_numpy(covalent_radii[numbers])
        ranges = (radii[:, None] + radii).clamp(max=cutoff)
        strengths = 0.5 * Hartree * Bohr * charges[:, None] * charges  # half for each direction
        per_screening_length = (charges[:, None] ** 0.23 + charges**0.23) / 0.46850
        self.longest = float(ranges.max())
        keep_constants(
            self,
            by_pair=torch.stack([ranges, strengths, per_screening_length]),
            amplitudes=charges.new_tensor([0.18175, 0.50986, 0.28022, 0.02817]),
            decays=-charges.new_tensor([3.19980, 0.94229, 0.40290, 0.20162]),
        )

    def forward(self, vectors: Tensor, graph: Graph) -> Tensor:
        """[owned], in eV."""
        close = (torch.linalg.vector_norm(vectors.detach(), dim=1) < self.longest).nonzero()[:, 0]
        lengths = torch.linalg.vector_norm(vectors.index_select(0, close), dim=1)
        centers, neighbors = graph.centers[close], graph.neighbors[close]
        pair = self.by_pair[:, graph.species[centers], graph.species[neighbors]]
        screening = torch.exp((lengths * pair[2])[:, None] * self.decays) @ self.amplitudes
        energies = pair[1] * screening * envelope(lengths / pair[0]) / lengths
        return sum_by_index(energies, centers, graph.structures.size(0))
