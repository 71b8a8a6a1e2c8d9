"""GemNet's sum over triplets, through the moments of each atom's edges and so without a list."""

import torch
from torch import Tensor

from torchmlip.ops.channels import pad_channels
from torchmlip.ops.first_use import deviation, pattern
from torchmlip.ops.graph import Graph, make_graph, sum_by_index
from torchmlip.ops.harmonics import UnitHarmonics
from torchmlip.ops.library import Operator


class Triplets(Operator):
    """out[e, l] = Σ P_l(u_e · u_f) features[f], over the other edges f of the centre of e."""

    def __init__(self, degrees: int) -> None:
        super().__init__()
        self.degrees = degrees
        self.harmonics = UnitHarmonics(degrees - 1)
        self.name = f"triplets of {degrees} degrees"

    def prepare(self, units: Tensor, graph: Graph) -> list[Tensor]:
        """What all calls on these edges share."""
        return [self.harmonics(units)]

    def forward(self, features: Tensor, prepared: list[Tensor], graph: Graph) -> Tensor:
        if self.native:
            padded = pad_channels(features)
            if torch.ops.torchmlip.kernel_status(self.name, padded) < 0:
                torch.ops.torchmlip.report_deviation(
                    self.name, padded, self.deviation_from_reference(padded)
                )
            if torch.ops.torchmlip.kernel_status(self.name, padded) > 0:
                sums = torch.ops.torchmlip.triplets(
                    padded, prepared[0], graph.offsets, self.degrees
                )
                return (
                    sums if padded.size(1) == features.size(1) else sums[:, :, : features.size(1)]
                )
        return self.reference(features, prepared[0], graph)

    def deviation_from_reference(self, like: Tensor) -> float:
        was_enabled = torch.is_grad_enabled()
        torch.set_grad_enabled(True)
        edges = torch.arange(11, device=like.device)
        graph = make_graph(edges[:3], edges // 7, edges % 3, edges[:3] * 0, 1)
        features = pattern([11, like.size(-1)], like).requires_grad_()
        harmonics = pattern([11, self.degrees * self.degrees], like).requires_grad_()
        fast = torch.ops.torchmlip.triplets(features, harmonics, graph.offsets, self.degrees)
        found = deviation(fast, self.reference(features, harmonics, graph), [features, harmonics])
        torch.set_grad_enabled(was_enabled)
        return float(found)

    def reference(self, features: Tensor, harmonics: Tensor, graph: Graph) -> Tensor:
        sums: list[Tensor] = []
        for degree in range(self.degrees):
            of_degree = harmonics.narrow(1, degree * degree, 2 * degree + 1)[:, :, None]
            terms = of_degree * features[:, None]
            moments = sum_by_index(terms, graph.centers, graph.structures.size(0))
            sums.append((of_degree * moments[graph.centers]).sum(1) - features)
        return torch.stack(sums, 1)
