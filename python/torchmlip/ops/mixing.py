"""The first half of GemNet's bilinear layer."""

import torch
from torch import Tensor

from torchmlip.ops.channels import pad_channels, without_padding
from torchmlip.ops.first_use import ComparedOperator, pattern


class Mixing(ComparedOperator):
    """out[e, j, c] = Σ_f weights[e, f, j] sums[e, f, c]. `offsets` share the edges out by atom."""

    def __init__(self) -> None:
        super().__init__()
        self.name = "mixing"

    def forward(self, sums: Tensor, weights: Tensor, offsets: Tensor) -> Tensor:
        return self.apply_to([sums, weights], [offsets])

    def kernel(self, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
        mixed = torch.ops.torchmlip.mixing(pad_channels(inputs[0]), inputs[1], indices[0])
        return without_padding(mixed, inputs[0].size(2))

    def reference(self, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
        return torch.bmm(inputs[1].transpose(1, 2), inputs[0])

    def sample(self, like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        offsets = torch.arange(3, device=like.device) ** 2
        return [pattern([4, 3, like.size(-1)], like), pattern([4, 3, 6], like)], [offsets]
