"""Real spherical harmonics in plain torch: the reference of cpp/kernels/harmonics.h."""

import math

import torch
from torch import Tensor, nn

from torchmlip.ops.coupling import unit_coupling
from torchmlip.ops.library import keep_constants


def harmonics(directions: Tensor, max_degree: int) -> Tensor:
    """[..., (max_degree + 1)²] of unit vectors, in e3nn's order and sign, with |Y_l|² = 2l + 1."""
    x, y, z = directions[..., 0], directions[..., 1], directions[..., 2]
    real, imaginary = torch.ones_like(x), torch.zeros_like(x)  # of (z + ix)^m
    values = [real for _ in range((max_degree + 1) * (max_degree + 1))]
    diagonal = 1.0  # (2m - 1)!!
    for m in range(max_degree + 1):
        # The m-th derivatives of the Legendre polynomials of this degree and the one below.
        polar, below = torch.full_like(y, diagonal), torch.zeros_like(y)
        for degree in range(m, max_degree + 1):
            ratio = math.factorial(degree - m) / math.factorial(degree + m)
            norm = math.sqrt((2 * degree + 1) * (1 if m == 0 else 2) * ratio)
            values[degree * (degree + 1) - m] = norm * polar * imaginary
            values[degree * (degree + 1) + m] = norm * polar * real
            above = ((2 * degree + 1) * y * polar - (degree + m) * below) / (degree + 1 - m)
            polar, below = above, polar
        real, imaginary = real * z - imaginary * x, imaginary * z + real * x
        diagonal *= 2 * m + 1
    return torch.stack(values, -1)


class UnitHarmonics(nn.Module):
    """The same with |Y_l| = 1, in a few operations for each degree: Y_l is part of Y_l−1 ⊗ u."""

    steps: Tensor

    def __init__(self, max_degree: int) -> None:
        super().__init__()
        width = 2 * max_degree + 1
        steps = torch.zeros(max_degree, 3 * width, width, dtype=torch.float64)
        for below, step in enumerate(steps):
            matrix = unit_coupling(below, 1, below + 1).flatten(0, 1)
            step[: matrix.size(0), : matrix.size(1)] = matrix
        keep_constants(self, steps=steps)

    def forward(self, directions: Tensor) -> Tensor:
        values = [torch.ones_like(directions[..., :1])]
        for below in range(self.steps.size(0)):
            outer = (values[-1].unsqueeze(-1) * directions.unsqueeze(-2)).flatten(-2)
            values.append(outer @ self.steps[below, : outer.size(-1), : 2 * below + 3])
        return torch.cat(values, -1)
