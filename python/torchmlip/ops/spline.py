"""Uniform quintic B-splines on [0, cutoff]: fitting, and the reference of cpp/kernels/spline.h."""

import functools

import torch
from torch import Tensor


def spline_taps(lengths: Tensor, intervals: int, cutoff: float) -> tuple[Tensor, Tensor]:
    """The six table rows that each length reads, and their factors: zero beyond the cutoff."""
    position = lengths * (intervals / cutoff)
    inside = position < intervals
    knot = torch.where(inside, position.detach(), 0.0).floor()
    fraction = torch.where(inside, position - knot, 0.0)[:, None]
    taps = inside.to(lengths.dtype)[:, None]
    for degree in range(1, 6):  # Cox-de Boor
        k = torch.arange(degree, device=lengths.device)
        rising = torch.nn.functional.pad(taps * (fraction + (degree - 1 - k)), [1, 0])
        falling = torch.nn.functional.pad(taps * (k + 1 - fraction), [0, 1])
        taps = (rising + falling) / degree
    return knot.long()[:, None] + torch.arange(6, device=lengths.device), taps


def spline_basis(lengths: Tensor, intervals: int, cutoff: float) -> Tensor:
    """[lengths, intervals + 5]: the matrix that maps a table to the spline's values."""
    rows, taps = spline_taps(lengths, intervals, cutoff)
    return taps.new_zeros(len(lengths), intervals + 5).scatter(1, rows, taps)


def sample_lengths(intervals: int, cutoff: float) -> Tensor:
    """The start of each interval, then the middle of the first two."""
    knots = torch.arange(intervals, dtype=torch.float64)
    return torch.cat([knots, knots.new_tensor([0.5, 1.5])]) * (cutoff / intervals)


@functools.cache
def interpolation(intervals: int, cutoff: float, skipped: int = 0) -> tuple[Tensor, Tensor]:
    """Sample lengths, and the [intervals + 5, samples] matrix from samples to a table.

    The spline passes through the samples, and its value, slope and curvature vanish at the cutoff.
    It means nothing in the first `skipped` intervals, which need no samples.
    """
    if skipped:
        start = skipped * cutoff / intervals
        samples, matrix = interpolation(intervals - skipped, cutoff - start)
        return samples + start, torch.nn.functional.pad(matrix, [0, 0, skipped, 0])
    samples = sample_lengths(intervals, cutoff)
    at_cutoff = samples.new_zeros(3, intervals + 5)
    at_cutoff[:, -5:] = samples.new_tensor(
        [[1, 26, 66, 26, 1], [-1, -10, 0, 10, 1], [1, 2, -6, 2, 1]]
    )
    conditions = torch.cat([spline_basis(samples, intervals, cutoff), at_cutoff])
    matrix = torch.linalg.inv(conditions)[:, : len(samples)]
    # The entries decay away from the diagonal, down to subnormal numbers, which are slow.
    return samples, torch.where(matrix.abs() > 1e-18, matrix, 0.0)
