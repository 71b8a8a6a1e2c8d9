"""Radial tables for the rows of a list: a few functions of the length, as B-spline coefficients.

Linear maps commute with the fit. So a plan stores the functions once, and derives each table.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import BSpline, make_interp_spline
from torch import Tensor

from torchmlip.layers.edge_weights import FROZEN_INTERVALS
from torchmlip.layers.freezing import FreezeTarget
from torchmlip.plan.formulas import Arrays, Formula


class Tables(NamedTuple):
    length: float  # Å, at which they end
    intervals: int
    bases: list[Formula]  # [intervals + 5, ...]


def fit(values: np.ndarray, samples: np.ndarray, knots: np.ndarray) -> BSpline:
    is_flat_at_the_end = (None, [(1, np.zeros(values.shape[1:]))])
    return make_interp_spline(samples, values, 5, knots, is_flat_at_the_end)


def fit_tables(
    arrays: Arrays, bases: Callable[[Tensor], list[Tensor]], length: float, target: FreezeTarget
) -> Tables | None:
    """On the fewest knots that give the slopes of all of `bases(lengths)`, which must end flat.

    The splines pass through the functions at each knot, 0 and `length` included. On the most knots,
    it is enough that their values meet the target.
    """
    for intervals in FROZEN_INTERVALS:
        step = length / intervals
        knots = step * np.arange(-5, intervals + 6)
        middles = step * (np.arange(intervals) + 0.5)
        samples = np.sort(np.concatenate([knots[5:-5], middles[:2], middles[-1:]]))
        checked = middles[middles >= min(target.shortest, length / 2)]
        splines = [fit(x.numpy(), samples, knots) for x in bases(torch.tensor(samples))]
        of_values = of_slopes = 0.0
        for spline, exact in zip(splines, bases(torch.tensor(checked)), strict=True):
            error = np.abs(spline(checked) - exact.numpy()).max()  # a wave from knot to knot
            of_values = max(of_values, error / float(exact.abs().max()))
            of_slopes = max(of_slopes, np.pi * error / step / np.abs(spline(checked, 1)).max())
        if of_values <= target.tolerance and of_slopes <= (
            target.slope_tolerance or target.tolerance
        ):
            break
    if of_values > target.tolerance:
        return None
    return Tables(length, intervals, [arrays.of(torch.tensor(x.c)) for x in splines])
