"""GemNet's sum over triplets, through the moments of each atom's edges and so without a list."""

import torch
from torch import Tensor

from torchmlip.ops.channels import pad_channels, without_padding
from torchmlip.ops.first_use import ComparedOperator, pattern
from torchmlip.ops.graph import Graph, centers_of, sum_by_index
from torchmlip.ops.harmonics import UnitHarmonics


class Triplets(ComparedOperator):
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
        return self.apply_to([features, prepared[0]], [graph.offsets])

    def kernel(self, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
        sums = torch.ops.torchmlip.triplets(
            pad_channels(inputs[0]), inputs[1], indices[0], self.degrees
        )
        return without_padding(sums, inputs[0].size(1))

    def reference(self, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
        features, harmonics = inputs
        centers, owned = centers_of(indices[0], features.size(0)), indices[0].size(0) - 1
        sums: list[Tensor] = []
        for degree in range(self.degrees):
            of_degree = harmonics.narrow(1, degree * degree, 2 * degree + 1)[:, :, None]
            moments = sum_by_index(of_degree * features[:, None], centers, owned)
            sums.append((of_degree * moments[centers]).sum(1) - features)
        return torch.stack(sums, 1)

    def sample(self, like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        shapes = [[11, like.size(-1)], [11, self.degrees * self.degrees]]
        offsets = (7 * torch.arange(4, device=like.device)).clamp(max=11)
        return [pattern(shape, like) for shape in shapes], [offsets]
