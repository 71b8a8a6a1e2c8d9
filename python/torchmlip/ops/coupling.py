"""Clebsch-Gordan coefficients of real harmonics, with signs independent of e3nn's version."""

import functools
import math
import warnings

import torch
from torch import Tensor


def components(degree: int) -> slice:
    """Where one degree lies among the components of degrees 0, 1, 2, ..."""
    return slice(degree**2, (degree + 1) ** 2)


def coupled_degrees(first: int, second: int) -> range:
    return range(abs(first - second), first + second + 1)


def even_paths(source_degree: int, edge_degree: int) -> list[tuple[int, int, int]]:
    """The triangles (l1, l2, l3) of even sum, with l1 and l2, l3 up to the two degrees.

    They are ordered by l2, which keeps the convolution's gradients by one harmonic in cache.
    """
    return [
        (l1, l2, l3)
        for l2 in range(edge_degree + 1)
        for l1 in range(source_degree + 1)
        for l3 in coupled_degrees(l1, l2)[::2]
        if l3 <= edge_degree
    ]


def path_norms(paths: list[tuple[int, int, int]]) -> list[float]:
    """One over the root of the number of paths that end in the same degree."""
    ends = [path[2] for path in paths]
    return [1 / math.sqrt(ends.count(end)) for end in ends]


@functools.cache
def clebsch_gordan(l1: int, l2: int, l3: int) -> Tensor:
    """[2 l1 + 1, 2 l2 + 1, 2 l3 + 1] in float64, of squared norm 2 l3 + 1.

    On an even path it maps Y_l1(u) and Y_l2(u) to a positive multiple of Y_l3(u). On an odd path
    its first non-zero entry is positive.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # e3nn scripts functions at import
        from e3nn.o3 import wigner_3j

    tensor = wigner_3j(l1, l2, l3, dtype=torch.float64) * math.sqrt(2 * l3 + 1)
    tensor[tensor.abs() < 1e-12] = 0
    # Along the polar axis only the middle components of the harmonics are non-zero, and positive.
    marker = tensor[l1, l2, l3] if (l1 + l2 + l3) % 2 == 0 else tensor[tensor != 0][0]
    return tensor * marker.sign()


def unit_coupling(l1: int, l2: int, l3: int) -> Tensor:
    """On an even path, the multiple that maps harmonics of unit norm to one of unit norm."""
    tensor = clebsch_gordan(l1, l2, l3)
    return tensor / tensor[l1, l2, l3]


def collinear_factor(l1: int, l2: int, l3: int) -> float:
    """The κ for which coupling Y_l1(u) with Y_l2(u) gives κ Y_l3(u)."""
    polar = math.sqrt((2 * l1 + 1) * (2 * l2 + 1) / (2 * l3 + 1))
    return polar * clebsch_gordan(l1, l2, l3)[l1, l2, l3].item()
