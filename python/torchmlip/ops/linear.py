"""A linear map over channels, with one matrix for each degree, and optionally for each element."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmlip.ops.channels import BLOCK, pad_channels
from torchmlip.ops.library import Operator


def pad_matrices(matrices: Tensor, block: int = BLOCK) -> Tensor:
    rows, columns = -matrices.size(-2) % block, -matrices.size(-1) % block
    if rows + columns == 0:
        return matrices
    return torch.nn.functional.pad(matrices, [0, columns, 0, rows])


class ChannelMap(Operator):
    """y[a, (l, m), :] = Σ_n x[a, (l, m, n), :] @ matrices[element(a), (l, n)]

    Degree l has `counts[l]` inputs n. On a GPU the reference runs, as torch's own products suit it.
    """

    def __init__(self, counts: Sequence[int]) -> None:
        super().__init__()
        self.counts = list(counts)

    def place(self, degree: int, number: int) -> tuple[int, int]:
        """Where one input's first component lies, and the stride to its next."""
        below = sum((2 * lower + 1) * count for lower, count in enumerate(self.counts[:degree]))
        return below + number, self.counts[degree]

    def forward(self, x: Tensor, matrices: Tensor, species: Tensor) -> Tensor:
        """`matrices` is [elements, Σ counts, channels, width]; with one element, all share it."""
        if self.native:
            if torch.ops.torchmlip.kernel_status("linear", x) > 0:
                width = matrices.size(3)
                padded = pad_matrices(matrices)
                y = torch.ops.torchmlip.linear(pad_channels(x), padded, species, self.counts)
                return y if y.size(2) == width else y[:, :, :width]
        return self.reference(x, matrices, species)

    def reference(self, x: Tensor, matrices: Tensor, species: Tensor) -> Tensor:
        parts: list[Tensor] = []
        row, first = 0, 0
        for degree, count in enumerate(self.counts):
            components = 2 * degree + 1
            rows = x.narrow(1, row, components * count).unflatten(1, [components, count]).flatten(2)
            stacked = matrices.narrow(1, first, count).flatten(1, 2)
            parts.append(rows @ (stacked[0] if stacked.size(0) == 1 else stacked[species]))
            row, first = row + components * count, first + count
        return torch.cat(parts, 1)


def add_to_scalars(features: Tensor, scalars: Tensor) -> Tensor:
    """Adds [atoms, channels] to component 0 of [atoms, components, channels]."""
    return features + torch.nn.functional.pad(scalars[:, None], [0, 0, 0, features.size(1) - 1])
