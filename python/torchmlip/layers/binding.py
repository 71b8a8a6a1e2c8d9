"""The mean binding energy of each element, which an atom loses as its neighbours leave.

    E_i = −b × [1 − (1 − x)³ (1 + 2x + 3x²)],    x = min(ρ_i / onset, 1)

Among the training frames this is a constant. Without it, the network of a molecule must build
several eV per atom out of its radial functions, and learns the forces more slowly.
"""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torchmlip.ops.density import local_density
from torchmlip.ops.graph import Graph, owned_species
from torchmlip.ops.library import keep_constants
from torchmlip.plan.steps import Plan


class MeanBinding(nn.Module):
    """Adds its part to the atoms' energies, and to their sum's gradient by the edge vectors.

    Args:
        depths: b in eV, by element; 0 for one that is not named.
        onset: Of the local density ρ = Σ (1 − r / cutoff)³.
    """

    depths: Tensor

    def __init__(
        self, elements: list[str], cutoff: float, depths: Mapping[str, float], onset: float
    ) -> None:
        super().__init__()
        self.cutoff, self.onset = cutoff, onset
        self.density = local_density(len(elements), cutoff)
        by_element = [depths.get(name, 0.0) for name in elements]
        keep_constants(self, depths=torch.tensor(by_element, dtype=torch.float64))

    def add_steps(self, plan: Plan) -> None:
        plan.add("mean_binding", depths=plan.by_element(self.depths), onset=self.onset)

    def forward(
        self, energies: Tensor, gradients: Tensor, vectors: Tensor, graph: Graph
    ) -> tuple[Tensor, Tensor]:
        depths = self.depths[owned_species(graph)]
        densities = self.density(vectors, graph)
        # A GPU takes all edges, since the host would have to wait to know which matter.
        if densities.numel() == 0 or (densities.is_cpu and bool(densities.min() >= self.onset)):
            return energies - depths, gradients
        x = (densities / self.onset).clamp(max=1)
        kept = 1 - (1 - x) ** 3 * (1 + 2 * x + 3 * x * x)
        grad_density = -depths / self.onset * (1 - x) ** 2 * (1 + 2 * x + 15 * x * x)
        edges = torch.arange(len(vectors), device=x.device)
        if x.is_cpu:
            edges = edges[(x < 1)[graph.centers]]
        lengths = torch.linalg.vector_norm(vectors[edges], dim=1)
        density_slopes = -3 / self.cutoff * (1 - lengths / self.cutoff).clamp(min=0).square()
        slopes = grad_density[graph.centers[edges]] * density_slopes / lengths
        pulls = slopes[:, None] * vectors[edges]
        return energies - depths * kept, gradients.index_add(0, edges, pulls)
