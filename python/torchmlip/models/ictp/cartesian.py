"""Irreducible Cartesian tensors and their products, as in Eqs. 1 to 3 of the ICTP paper.

A tensor of rank l is symmetric and traceless, and keeps all 3^l components in its last l axes. Any
axes before those broadcast. This is the reference for the fast model, which keeps 2l + 1.
"""

import math
from itertools import permutations

import torch
from torch import Tensor


def double_factorial(n: int) -> int:
    return math.prod(range(n, 0, -2))


def contract(x: Tensor, x_rank: int, y: Tensor, y_rank: int, count: int = 0) -> Tensor:
    """Sums over `count` pairs of indices. The free indices of x come first."""
    rows = x.reshape(*x.shape[: x.dim() - x_rank], 3 ** (x_rank - count), 3**count)
    columns = y.reshape(*y.shape[: y.dim() - y_rank], 3**count, 3 ** (y_rank - count))
    matrices = rows @ columns
    return matrices.reshape([*matrices.shape[:-2], *[3] * (x_rank + y_rank - 2 * count)])


def placements(x: Tensor, groups: list[int], identities: int) -> Tensor:
    """The paper's braces: x times identity matrices, summed over distinct placements of indices.

    x is symmetric within each of its `groups` of indices. The paper's text sums over all
    permutations, which counts each placement several times, and its own examples do not.
    """
    rank = sum(groups)
    for _ in range(identities):
        x, rank = contract(x, rank, torch.eye(3).to(x), 2), rank + 2
    leading = list(range(x.dim() - rank))
    orders = permutations(range(len(leading), x.dim()))
    total = torch.stack([x.permute([*leading, *order]) for order in orders]).sum(0)
    return total / (math.prod(map(math.factorial, [*groups, identities])) * 2**identities)


def trace_factor(rank: int, identities: int) -> float:
    lower = double_factorial(2 * rank - 2 * identities - 1)
    return (-1) ** identities * lower / double_factorial(2 * rank - 1)


def irreducible_tensor(unit: Tensor, rank: int) -> Tensor:
    """T_l of unit vectors [..., 3]. Contracting all its indices with the vector gives 1."""
    powers = [torch.ones_like(unit[..., 0])]
    for lower in range(rank):
        powers.append(contract(powers[-1], lower, unit, 1))
    terms = [
        trace_factor(rank, m) * placements(powers[rank - 2 * m], [rank - 2 * m], m)
        for m in range(rank // 2 + 1)
    ]
    return torch.stack(terms).sum(0) * (double_factorial(2 * rank - 1) / math.factorial(rank))


def product_constant(l1: int, l2: int, l3: int) -> float:
    """The paper's C for an even l1 + l2 + l3, and its D for an odd one."""
    factorial, total = math.factorial, l1 + l2 + l3
    odd = total % 2
    rests = [total - 2 * rank - 1 for rank in (l1, l2, l3)]
    above = (1 + odd) * factorial(l1) * factorial(l2) * double_factorial(2 * l3 - 1)
    above *= factorial((rests[0] + 1) // 2) * factorial((rests[1] + 1) // 2)
    below = factorial(l3 - odd) * factorial((total + 1) // 2)
    return above / (below * math.prod(double_factorial(rest + odd) for rest in rests))


def product(x: Tensor, l1: int, y: Tensor, l2: int, l3: int) -> Tensor:
    """The irreducible tensor of rank l3 in x ⊗ y.

    An even product, where l1 + l2 + l3 is even, maps T_l1(u) and T_l2(u) to T_l3(u). An odd one
    gives a pseudotensor: for two vectors, their cross product. The model uses only even ones.
    """
    if not abs(l1 - l2) <= l3 <= l1 + l2:
        raise ValueError(f"The ranks {l1} and {l2} have no product of rank {l3}.")
    k, odd = divmod(l1 + l2 - l3, 2)
    terms = []
    for m in range(min(l1, l2) - k - odd + 1):
        contracted = contract(x, l1, y, l2, k + m)
        groups = [l1 - k - m - odd, l2 - k - m - odd]
        if odd:  # the Levi-Civita symbol takes the last free index of x and the first of y
            pair = contracted.movedim((-groups[1] - 2, -groups[1] - 1), (-2, -1))
            antisymmetric = pair - pair.mT
            contracted, groups = antisymmetric[..., [1, 2, 0], [2, 0, 1]], [*groups, 1]
        terms.append(2**m * trace_factor(l3, m) * placements(contracted, groups, m))
    return product_constant(l1, l2, l3) * torch.stack(terms).sum(0)
