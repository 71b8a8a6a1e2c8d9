"""A screened Coulomb repulsion that fades out at a range. Nothing in it is trained."""

import torch
from torch import Tensor

from torchmlip.ops.envelope import envelope
from torchmlip.ops.graph import Graph, sum_by_index
from torchmlip.ops.library import Operator


class Repulsion(Operator):
    """Each edge adds strength / r · Σ amplitude · exp(−decay · rate · r) · envelope(r / range).

    The constants are stored with the weights, because an imported model brings its own.

    Args:
        by_pair: [elements, elements, 3]: range, strength and rate.
        screening: [2, 4]: amplitudes and decays.
        order: Of the envelope.
    """

    by_pair: Tensor
    screening: Tensor

    def __init__(self, by_pair: Tensor, screening: Tensor, order: int) -> None:
        super().__init__()
        self.register_buffer("by_pair", by_pair)
        self.register_buffer("screening", screening)
        self.order = order

    def forward(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        """The energies [owned] and their sum's gradient [edges, 3].

        Autograd follows the energies only if `vectors` need a gradient, and never the gradient.
        """
        if vectors.requires_grad:
            return self.reference(vectors, graph)
        if self.native:
            if vectors.is_cpu:
                return torch.ops.torchmlip.repulsion(
                    vectors,
                    graph.offsets,
                    graph.neighbors,
                    graph.species,
                    self.by_pair,
                    self.screening,
                    self.order,
                )
        energies, gradients = self.reference(vectors.detach().requires_grad_(), graph)
        return energies.detach(), gradients

    def reference(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        lengths = torch.linalg.vector_norm(vectors, dim=1)
        pair = self.by_pair[graph.species[graph.centers], graph.species[graph.neighbors]]
        terms = torch.exp(-(lengths * pair[:, 2])[:, None] * self.screening[1])
        fading = envelope(lengths / pair[:, 0], self.order)
        energies = pair[:, 1] * (terms @ self.screening[0]) * fading / lengths
        gradients = torch.autograd.grad([energies.sum()], [vectors], retain_graph=True)[0]
        assert gradients is not None
        return sum_by_index(energies, graph.centers, graph.structures.size(0)), gradients
