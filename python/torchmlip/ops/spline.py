"""Uniform quintic B-splines on [0, cutoff]: fitting, and the reference of cpp/kernels/spline.h."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

FEWEST_INTERVALS = 8  # of either side of a joint


def spline_taps(
    lengths: Tensor, intervals: int, cutoff: float, joint: float = 0.0, intervals_before: int = 0
) -> tuple[Tensor, Tensor]:
    """The six table rows that each length reads, and their factors: zero beyond the cutoff.

    From a `joint` on, the lengths read a second spline, whose rows follow all those of the first.
    """
    position = lengths * (intervals / cutoff)
    if intervals_before > 0:
        first = intervals_before + 5
        outer = first + (lengths - joint) * ((intervals - first) / (cutoff - joint))
        position = torch.where(lengths < joint, lengths * (intervals_before / joint), outer)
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


def spline_basis(
    lengths: Tensor, intervals: int, cutoff: float, joint: float = 0.0, intervals_before: int = 0
) -> Tensor:
    """[lengths, intervals + 5]: the matrix that maps a table to the spline's values."""
    rows, taps = spline_taps(lengths, intervals, cutoff, joint, intervals_before)
    return taps.new_zeros(len(lengths), intervals + 5).scatter(1, rows, taps)


def sample_lengths(intervals: int, cutoff: float) -> Tensor:
    """The start of each interval, then the middle of the first two."""
    knots = torch.arange(intervals, dtype=torch.float64)
    return torch.cat([knots, knots.new_tensor([0.5, 1.5])]) * (cutoff / intervals)


@functools.cache
def interpolation(
    intervals: int, cutoff: float, skipped: int = 0, zeros: int = 3
) -> tuple[Tensor, Tensor]:
    """Sample lengths, and the [intervals + 5, samples] matrix from samples to a table.

    The spline passes through the samples. Of its value, slope and curvature at the cutoff, the
    first `zeros` vanish. It means nothing in the first `skipped` intervals, which need no samples.
    """
    if skipped:
        start = skipped * cutoff / intervals
        samples, matrix = interpolation(intervals - skipped, cutoff - start, 0, zeros)
        return samples + start, torch.nn.functional.pad(matrix, [0, 0, skipped, 0])
    samples = sample_lengths(intervals, cutoff)
    last_middles = cutoff - samples[-2:][: 3 - max(zeros, 1)]
    samples = torch.cat([samples, last_middles])
    at_cutoff = samples.new_zeros(3, intervals + 5)
    at_cutoff[:, -5:] = samples.new_tensor(
        [[1, 26, 66, 26, 1], [-1, -10, 0, 10, 1], [1, 2, -6, 2, 1]]
    )
    conditions = spline_basis(samples, intervals, cutoff)
    if not zeros:  # the cutoff is a sample too
        samples = torch.cat([samples, samples.new_tensor([cutoff])])
    conditions = torch.cat([conditions, at_cutoff[:zeros] if zeros else at_cutoff[:1] / 120])
    matrix = torch.linalg.inv(conditions)[:, : len(samples)]
    # The entries decay away from the diagonal, down to subnormal numbers, which are slow.
    return samples, torch.where(matrix.abs() > 1e-18, matrix, 0.0)


@dataclass(frozen=True)
class Knots:
    """Those of a table: `count` intervals up to the cutoff, or more if it has a joint."""

    count: int
    cutoff: float
    joint: float = 0.0  # Å; a length at which the functions are not smooth
    zeros: int = 3  # as in `interpolation`

    @property
    def is_plain(self) -> bool:
        return not self.joint and self.zeros == 3

    @property
    def intervals_before(self) -> int:
        share = math.ceil(self.count * self.joint / self.cutoff)
        return max(share, FEWEST_INTERVALS) if self.joint else 0

    @property
    def intervals_after(self) -> int:
        share = math.ceil(self.count * (1 - self.joint / self.cutoff))
        return max(share, FEWEST_INTERVALS) if self.joint else self.count

    @property
    def intervals(self) -> int:
        """The table's rows, less five."""
        return self.intervals_after + (self.intervals_before + 5 if self.joint else 0)

    def middles(self) -> Tensor:
        before, after = self.intervals_before, self.intervals_after
        inner = (torch.arange(before).double() + 0.5) * (self.joint / max(before, 1))
        outer = (torch.arange(after).double() + 0.5) * ((self.cutoff - self.joint) / after)
        return torch.cat([inner, self.joint + outer])

    def basis(self, lengths: Tensor) -> Tensor:
        return spline_basis(lengths, self.intervals, self.cutoff, self.joint, self.intervals_before)

    def interpolation(self, shortest: float = 0.0) -> tuple[Tensor, Tensor]:
        """As the function of that name, for lengths from `shortest` on."""
        count, end = (
            (self.intervals_before, self.joint) if self.joint else (self.count, self.cutoff)
        )
        skipped = int(min(shortest / end, 0.5) * count)
        if not self.joint:
            return interpolation(count, end, skipped, self.zeros)
        inner, to_inner = interpolation(count, end, skipped, 0)
        outer, to_outer = interpolation(self.intervals_after, self.cutoff - end, 0, self.zeros)
        return torch.cat([inner, end + outer]), torch.block_diag(to_inner, to_outer)
