"""MABNet's work on its atoms' tensors, [atoms, 3 or 8 components, channels], along the edges.

The edges lie in a table of [owned, slots]. Their harmonics start at degree 0.
"""

import torch
from torch import Tensor

from torchmlip.ops.channels import pad_channels, without_padding
from torchmlip.ops.first_use import ComparedOperator, pattern
from torchmlip.ops.slots import rows_at


def sample_neighbors(like: Tensor) -> Tensor:
    return (torch.arange(15, device=like.device) * 7 % 4 % 3).view(3, 5)


class TensorMessage(ComparedOperator):
    """Σ source[neighbour] ⊙ gates[0] + harmonics ⊗ gates[−1], over each atom's slots.

    `gates` is [owned, slots, 2, channels], or has only the last if there is no source.
    """

    def __init__(self) -> None:
        super().__init__()
        self.name = "tensor message"

    def forward(
        self, source: Tensor | None, gates: Tensor, harmonics: Tensor, neighbors: Tensor
    ) -> Tensor:
        if source is None or source.size(0) == 0:
            nothing = gates.new_empty([0, harmonics.size(2) - 1, gates.size(3)])
            source = nothing if source is None else source
            gates = gates if gates.size(2) == 1 else gates[:, :, 1:]
        return self.apply_to([source, gates, harmonics], neighbors)

    def kernel(self, inputs: list[Tensor], index: Tensor) -> Tensor:
        source, gates = pad_channels(inputs[0]), pad_channels(inputs[1])
        sums = torch.ops.torchmlip.tensor_message(source, gates, inputs[2], index)
        return without_padding(sums, inputs[0].size(2))

    def reference(self, inputs: list[Tensor], index: Tensor) -> Tensor:
        source, gates, harmonics = inputs
        along = harmonics[:, :, 1:].transpose(1, 2) @ gates[:, :, -1]
        if source.size(0) == 0:
            return along + source.sum(0)  # which keeps it in the graph, for the ranks' exchange
        return along + (rows_at(source, index) * gates[:, :, :1]).sum(1)

    def sample(self, like: Tensor) -> tuple[list[Tensor], Tensor]:
        shapes = [[3, 8, like.size(-1)], [3, 5, 2, like.size(-1)], [3, 5, 9]]
        return [pattern(shape, like) for shape in shapes], sample_neighbors(like)


class TensorOverlap(ComparedOperator):
    """[owned, slots, channels]: the product of the centre's tensor and the neighbour's.

    If it `rejects`, their parts along the edge are taken off, degree by degree.
    """

    def __init__(self, rejects: bool) -> None:
        super().__init__()
        self.rejects, self.name = rejects, "tensor overlap" + " with rejection" * rejects

    def forward(
        self, source: Tensor, centers: Tensor, harmonics: Tensor, neighbors: Tensor
    ) -> Tensor:
        return self.apply_to([source, centers, harmonics], neighbors)

    def kernel(self, inputs: list[Tensor], index: Tensor) -> Tensor:
        source, centers = pad_channels(inputs[0]), pad_channels(inputs[1])
        found = torch.ops.torchmlip.tensor_overlap(source, centers, inputs[2], index, self.rejects)
        return without_padding(found, inputs[0].size(2))

    def reference(self, inputs: list[Tensor], index: Tensor) -> Tensor:
        others, centers = rows_at(inputs[0], index), inputs[1]
        overlaps = (centers[:, None] * others).sum(2)
        for degree in range(1, 3):
            first, width = degree * degree - 1, 2 * degree + 1
            if self.rejects and first < centers.size(1):
                harmonics = inputs[2].narrow(2, first + 1, width)
                along = (harmonics[..., None] * others.narrow(2, first, width)).sum(2)
                overlaps = overlaps - (harmonics @ centers.narrow(1, first, width)) * along
        return overlaps

    def sample(self, like: Tensor) -> tuple[list[Tensor], Tensor]:
        tensors = pattern([6, 8, like.size(-1)], like)
        inputs = [tensors[:3].clone(), tensors[3:].clone(), pattern([3, 5, 9], like)]
        return inputs, sample_neighbors(like)
