"""A linear map over channels, with one matrix for each degree, and optionally for each element."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmlip.ops.channels import BLOCK, pad_channels
from torchmlip.ops.first_use import deviation, pattern
from torchmlip.ops.library import Operator


def pad_matrices(matrices: Tensor, block: int = BLOCK) -> Tensor:
    rows, columns = -matrices.size(-2) % block, -matrices.size(-1) % block
    if rows + columns == 0:
        return matrices
    return torch.nn.functional.pad(matrices, [0, columns, 0, rows])


class ChannelMap(Operator):
    """y[a, (l, m), :] = Σ_n x[a, (l, m, n), :] @ matrices[element(a), (l, n)]

    Degree l has `counts[l]` inputs n. On a GPU, torch's own products serve matrices that all
    elements share. The reference would gather the others for each atom, so those take the kernel.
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
            name = "linear" if matrices.size(0) == 1 else "linear map by element"
            if torch.ops.torchmlip.kernel_status(name, x) < 0:
                torch.ops.torchmlip.report_deviation(name, x, self.deviation_from_reference(x))
            if torch.ops.torchmlip.kernel_status(name, x) > 0:
                width = matrices.size(3)
                y = self.kernel(pad_channels(x), pad_matrices(matrices), species)
                return y if y.size(2) == width else y[:, :, :width]
        return self.reference(x, matrices, species)

    def kernel(self, x: Tensor, matrices: Tensor, species: Tensor) -> Tensor:
        return torch.ops.torchmlip.linear(x, matrices, species, self.counts)

    def deviation_from_reference(self, like: Tensor) -> float:
        was_enabled = torch.is_grad_enabled()
        torch.set_grad_enabled(True)
        species = torch.arange(37, device=like.device) % 3
        x = pattern([37, like.size(1), 16], like).requires_grad_()
        matrices = pattern([3, sum(self.counts), 16, 32], like).requires_grad_()
        fast, plain = self.kernel(x, matrices, species), self.reference(x, matrices, species)
        found = deviation(fast, plain, [x, matrices])
        torch.set_grad_enabled(was_enabled)
        return float(found)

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
