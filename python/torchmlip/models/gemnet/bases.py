"""GemNet's radial bases, and their maps that all blocks share."""

import functools
import math

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import spherical_jn
from torch import Tensor, nn

from torchmlip.layers.radial import GaussianBasis, bessel, bessel_frequencies
from torchmlip.models.gemnet.options import GemNetOptions
from torchmlip.models.gemnet.pieces import standardised
from torchmlip.ops.envelope import envelope
from torchmlip.ops.library import keep_constants

SHRINK = 0.9  # keeps the argument of the Chebyshev series away from 1, where acos has no slope


def bessel_roots(degrees: int, count: int) -> np.ndarray:
    """[degrees, count]. The roots of j_l lie between those of j_l−1."""
    roots = [np.arange(1, count + degrees) * math.pi]
    for degree in range(1, degrees):
        function = functools.partial(spherical_jn, degree)
        roots.append(
            np.array(
                [
                    brentq(function, *roots[-1][n : n + 2], xtol=1e-15)
                    for n in range(len(roots[-1]) - 1)
                ]
            )
        )
    return np.array([row[:count] for row in roots])


@functools.cache
def bessel_series(degrees: int, count: int) -> np.ndarray:
    """[terms, degrees × count]: j_l(z_ln x) / |j_l+1(z_ln)| as Chebyshev series in SHRINK · x."""
    roots, orders = bessel_roots(degrees, count), np.arange(degrees)[:, None]
    terms = int(1.15 * roots.max() / SHRINK) + 30
    nodes = np.polynomial.chebyshev.chebpts1(terms)[:, None, None]
    values = spherical_jn(orders, roots * np.abs(nodes) / SHRINK) * np.sign(nodes) ** orders
    values /= np.abs(spherical_jn(orders + 1, roots))
    return np.polynomial.chebyshev.chebfit(nodes.ravel(), values.reshape(terms, -1), terms - 1)


class SphericalBessel(nn.Module):
    """[lengths, degrees, count], without the envelope.

    The closed forms of j_l cancel badly at short lengths. The series is exact to rounding at all.
    """

    series: Tensor
    orders: Tensor

    def __init__(self, degrees: int, count: int, cutoff: float) -> None:
        super().__init__()
        self.cutoff, self.shape, self.shrink = cutoff, [degrees, count], SHRINK
        series = torch.from_numpy(bessel_series(degrees, count)) * math.sqrt(2 / cutoff**3)
        keep_constants(self, series=series, orders=torch.arange(len(series)).double())

    def forward(self, lengths: Tensor) -> Tensor:
        angles = torch.acos(lengths[:, None] * (self.shrink / self.cutoff))
        return (torch.cos(angles * self.orders) @ self.series).unflatten(1, self.shape)


class EdgeBasis(nn.Module):
    """g: [lengths, count]. The Bessel functions' frequencies are trained."""

    def __init__(self, options: GemNetOptions) -> None:
        super().__init__()
        self.cutoff, is_gaussian = options.cutoff, options.radial == "gaussian"
        self.gaussians = GaussianBasis(options.n_radial, options.cutoff) if is_gaussian else None
        frequencies = bessel_frequencies(options.n_radial, 1.0)  # of the length over the cutoff
        self.frequencies = None if is_gaussian else nn.Parameter(frequencies)

    def forward(self, lengths: Tensor) -> Tensor:
        x = lengths[:, None] / self.cutoff
        if self.gaussians is not None:
            return self.gaussians(lengths) * envelope(x)
        assert self.frequencies is not None
        return bessel(lengths, self.frequencies / self.cutoff, self.cutoff) * envelope(x)


class DegreeBasis(nn.Module):
    """B: [lengths, degrees, count]. Gaussians are the same for every degree."""

    def __init__(self, options: GemNetOptions, cutoff: float) -> None:
        super().__init__()
        self.cutoff, self.degrees = cutoff, options.l_max + 1
        self.functions: nn.Module = (
            GaussianBasis(options.n_radial, cutoff)
            if options.radial == "gaussian"
            else SphericalBessel(self.degrees, options.n_radial, cutoff)
        )

    def forward(self, lengths: Tensor) -> Tensor:
        values = self.functions(lengths)
        if values.dim() == 2:
            values = values[:, None]
        return (values * envelope(lengths / self.cutoff)[:, None, None]).expand(
            -1, self.degrees, -1
        )


def harmonic_norm(degree: int, m: int) -> float:
    """Of the orthonormal real harmonics, on dᵐP_l."""
    ratio = math.factorial(degree - m) / math.factorial(degree + m)
    return math.sqrt((2 if m else 1) * (2 * degree + 1) * ratio / (4 * math.pi))


class BasisMap(nn.Module):
    """ρ: [lengths, functions, outputs], with a matrix for each angular function (l, m).

    The angular sums leave out the functions' norms, so they are put in here, and `sign` to the l.
    """

    degrees: Tensor
    norms: Tensor

    def __init__(
        self, functions: list[tuple[int, int]], count: int, outputs: int, sign: int = 1
    ) -> None:
        super().__init__()
        self.weight = nn.Parameter(
            standardised(len(functions) * count, outputs).unflatten(0, (-1, count))
        )
        norms = [[[harmonic_norm(degree, m) * sign**degree]] for degree, m in functions]
        keep_constants(
            self,
            degrees=torch.tensor([degree for degree, _ in functions]),
            norms=torch.tensor(norms, dtype=torch.float64),
        )

    def forward(self, basis: Tensor) -> Tensor:
        by_function = basis.transpose(0, 1).index_select(0, self.degrees)
        return (by_function @ (self.weight * self.norms)).transpose(0, 1).contiguous()
