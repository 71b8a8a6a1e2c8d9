"""The paper's even Cartesian products, in 2l + 1 components.

A symmetric traceless tensor is stored in the basis in which the paper's T_l(u) has the coordinates
Y_l(u) / √(2l + 1). A product is then a Clebsch-Gordan tensor, scaled to map T(u) and T(u) to T(u).
"""

import functools
from itertools import product

import torch

from torchmlip.layers.product import ProductPath
from torchmlip.ops.coupling import coupled_degrees, unit_coupling

# The ranks of a product's factors, and after each factor but the first, the rank of the result.
Chain = tuple[int, ...]


def chains(l_max: int, rank: int, correlation: int, symmetric: bool) -> list[Chain]:
    """The product basis of one rank, in the order of its weights."""
    ranks = range(l_max + 1)
    pairs = [
        (l1, l2, middle)
        for l1, l2 in product(ranks, repeat=2)
        for middle in coupled_degrees(l1, l2)[::2]
        if middle <= l_max and (l1 >= l2 or not symmetric)
    ]
    by_order: list[list[Chain]] = [
        [(rank,)],
        [pair for pair in pairs if pair[2] == rank],
        [
            (*pair, l3, rank)
            for pair, l3 in product(pairs, ranks)
            if rank in coupled_degrees(pair[2], l3)[::2]
        ],
    ]
    return [chain for of_order in by_order[:correlation] for chain in of_order]


def path_of(chain: Chain) -> ProductPath:
    tensor = torch.eye(2 * chain[0] + 1, dtype=torch.float64)
    for first in range(0, len(chain) - 1, 2):
        tensor = torch.tensordot(tensor, unit_coupling(*chain[first : first + 3]), 1)
    return ProductPath((chain[0], *chain[1::2]), chain[-1], tensor)


@functools.cache
def cartesian_paths(
    l_max: int, output_rank: int, correlation: int, symmetric: bool
) -> list[ProductPath]:
    ranks = range(output_rank + 1)
    return [path_of(c) for rank in ranks for c in chains(l_max, rank, correlation, symmetric)]
