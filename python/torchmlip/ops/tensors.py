"""MABNet's work on its atoms' tensors, [atoms, 3 or 8 components, channels], along the edges.

The edges' harmonics start at degree 0. The indices are their neighbours and the atoms' offsets.
"""

import torch
from torch import Tensor

from torchmlip.ops.channels import pad_channels, without_padding
from torchmlip.ops.first_use import ComparedOperator, pattern
from torchmlip.ops.graph import centers_of, sum_by_index


def sample_edges(like: Tensor) -> list[Tensor]:
    """Nine, of three atoms."""
    return [
        torch.arange(9, device=like.device) * 7 % 4 % 3,
        torch.arange(4, device=like.device) ** 2,
    ]


class TensorMessage(ComparedOperator):
    """Σ source[neighbour] ⊙ gates[0] + harmonics ⊗ gates[−1], over each atom's edges.

    `gates` is [edges, 2, channels], or has only the last if the source has no atoms.
    """

    def __init__(self) -> None:
        super().__init__()
        self.name = "tensor message"

    def forward(
        self, source: Tensor | None, gates: Tensor, harmonics: Tensor, indices: list[Tensor]
    ) -> Tensor:
        if source is None:
            source = gates.new_empty([0, harmonics.size(1) - 1, gates.size(2)])
        gates = gates if source.size(0) > 0 or gates.size(1) == 1 else gates[:, 1:]
        return self.apply_to([source, gates, harmonics], indices)

    def kernel(self, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
        source, gates = pad_channels(inputs[0]), pad_channels(inputs[1])
        sums = torch.ops.torchmlip.tensor_message(source, gates, inputs[2], indices[0], indices[1])
        return without_padding(sums, inputs[0].size(2))

    def reference(self, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
        source, gates, harmonics = inputs
        neighbors, offsets = indices
        messages = harmonics[:, 1:, None] * gates[:, -1:]
        if source.size(0) > 0 or neighbors.size(0) == 0:  # a rank without atoms has a gradient too
            messages = messages + source.index_select(0, neighbors) * gates[:, :1]
        return sum_by_index(messages, centers_of(offsets, neighbors.size(0)), offsets.size(0) - 1)

    def sample(self, like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        shapes = [[3, 8, like.size(-1)], [9, 2, like.size(-1)], [9, 9]]
        return [pattern(shape, like) for shape in shapes], sample_edges(like)


class TensorOverlap(ComparedOperator):
    """[edges, channels]: the product of the centre's tensor and the neighbour's.

    If it `rejects`, their parts along the edge are taken off, degree by degree.
    """

    def __init__(self, rejects: bool) -> None:
        super().__init__()
        self.rejects, self.name = rejects, "tensor overlap" + " with rejection" * rejects

    def forward(
        self, source: Tensor, centers: Tensor, harmonics: Tensor, indices: list[Tensor]
    ) -> Tensor:
        return self.apply_to([source, centers, harmonics], indices)

    def kernel(self, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
        source, centers = pad_channels(inputs[0]), pad_channels(inputs[1])
        found = torch.ops.torchmlip.tensor_overlap(
            source, centers, inputs[2], indices[0], indices[1], self.rejects
        )
        return without_padding(found, inputs[0].size(2))

    def reference(self, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
        others = inputs[0].index_select(0, indices[0])
        centers = inputs[1].index_select(0, centers_of(indices[1], others.size(0)))
        overlaps = (centers * others).sum(1)
        for degree in range(1, 3):
            first, width = degree * degree - 1, 2 * degree + 1
            if self.rejects and first < centers.size(1):
                harmonics = inputs[2].narrow(1, first + 1, width)[:, :, None]
                along = [(harmonics * x.narrow(1, first, width)).sum(1) for x in [centers, others]]
                overlaps = overlaps - along[0] * along[1]
        return overlaps

    def sample(self, like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        tensors = pattern([6, 8, like.size(-1)], like)
        return [tensors[:3].clone(), tensors[3:].clone(), pattern([9, 9], like)], sample_edges(like)
