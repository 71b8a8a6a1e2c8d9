"""The polynomials that take a function of distance smoothly to zero."""

import torch
from torch import Tensor


def envelope(x: Tensor, order: int = 5) -> Tensor:
    """1 − O(x^order) near 0, and zero with two derivatives from x = 1 on.

    At order 5 it is 1 − 21x⁵ + 35x⁶ − 15x⁷, here factored so that nothing cancels near 1.
    """
    x = x.clamp(max=1.0)
    total = torch.full_like(x, order * (order + 1) // 2)
    for k in range(order - 1, 0, -1):
        total = total * x + k * (k + 1) // 2
    return (1 - x) ** 3 * total


def xplor_switch(lengths: Tensor, start: float, cutoff: float) -> Tensor:
    """1 up to `start`, and zero with its slope from the cutoff on. Its curvature jumps at both."""
    x = ((lengths.square() - start**2) / (cutoff**2 - start**2)).clamp(0.0, 1.0)
    return (1 - x).square() * (1 + 2 * x)
