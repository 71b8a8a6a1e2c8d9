"""Radial tables for the rows of a list: a few functions of the length, as B-spline coefficients.

Linear maps commute with the fit. So a plan stores the functions once, and derives each table.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

from torchmlip.nn.edge_weights import FROZEN_INTERVALS
from torchmlip.nn.freezing import FreezeTarget
from torchmlip.plan.formulas import Arrays, Formula


class Tables(NamedTuple):
    length: float  # Å, at which they end
    intervals: int
    bases: list[Formula]  # [intervals + 5, ...]


def fit_tables(
    arrays: Arrays, bases: Callable[[Tensor], list[Tensor]], length: float, target: FreezeTarget
) -> Tables | None:
    """On the fewest knots that meet the target for all of `bases(lengths)`, if any do.

    The splines pass through the functions at each knot, 0 and `length` included.
    """
    for intervals in FROZEN_INTERVALS:
        step = length / intervals
        knots = step * np.arange(-5, intervals + 6)
        middles = step * (np.arange(intervals) + 0.5)
        samples = np.sort(np.concatenate([knots[5:-5], middles[:2], middles[-2:]]))
        checked = middles[middles >= min(target.shortest, length / 2)]
        splines = [make_interp_spline(samples, x, 5, knots) for x in bases(torch.tensor(samples))]
        errors = [
            np.abs(spline(checked) - exact.numpy()).max() / float(exact.abs().max())
            for spline, exact in zip(splines, bases(torch.tensor(checked)), strict=True)
        ]
        if max(errors) <= target.tolerance:
            return Tables(length, intervals, [arrays.of(torch.tensor(x.c)) for x in splines])
    return None
