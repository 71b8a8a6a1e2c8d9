"""The product basis: weighted products of up to three densities, folded into one polynomial."""

import functools
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.layers.freezing import Freezable, FreezeTarget
from torchmlip.layers.linear import normal_parameter
from torchmlip.ops.channels import to_blocks
from torchmlip.ops.coupling import clebsch_gordan, coupled_degrees
from torchmlip.ops.library import keep_constants
from torchmlip.ops.matrix_product import Multiplier
from torchmlip.ops.polynomial import Monomial, Polynomial
from torchmlip.plan.formulas import Formula
from torchmlip.plan.steps import Plan


class ProductPath(NamedTuple):
    factor_degrees: tuple[int, ...]
    degree: int
    tensor: Tensor  # [2 l + 1 for each factor, 2 degree + 1]


def ordered_paths(max_degree: int, degree: int) -> Iterator[ProductPath]:
    """Every way to couple one, two or three ordered factors to `degree`, with its parity."""
    degrees = range(max_degree + 1)
    yield ProductPath((degree,), degree, torch.eye(2 * degree + 1, dtype=torch.float64))
    for l1, l2 in product(degrees, repeat=2):
        if degree in coupled_degrees(l1, l2)[::2]:
            yield ProductPath((l1, l2), degree, clebsch_gordan(l1, l2, degree))
    for l1, l2, l3 in product(degrees, repeat=3):
        for middle in coupled_degrees(l1, l2):
            if (l1 + l2 + l3 + degree) % 2 == 0 and degree in coupled_degrees(middle, l3):
                first, second = clebsch_gordan(l1, l2, middle), clebsch_gordan(middle, l3, degree)
                yield ProductPath((l1, l2, l3), degree, torch.tensordot(first, second, 1))


@functools.cache
def product_paths(max_degree: int, output_degree: int, factors: int = 3) -> list[ProductPath]:
    paths = (p for degree in range(output_degree + 1) for p in ordered_paths(max_degree, degree))
    return [path for path in paths if len(path.factor_degrees) <= factors]


def expand(paths: list[ProductPath], copies: int) -> dict[Monomial, dict[int, float]]:
    """Each monomial's share in each path. With one copy, reorderings of a product are merged."""
    shares: dict[Monomial, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for number, path in enumerate(paths):
        present = path.tensor.abs() > 1e-12
        for index, value in zip(
            present.nonzero().tolist(), path.tensor[present].tolist(), strict=True
        ):
            factors = [
                (degree**2 + index[position]) * copies + position % copies
                for position, degree in enumerate(path.factor_degrees)
            ]
            key = tuple(sorted(factors) if copies == 1 else factors)
            shares[path.degree**2 + index[-1], key][number] += value
    return {m: row for m, row in shares.items() if max(map(abs, row.values())) > 1e-12}


def initial_weights(paths: list[ProductPath], element_count: int, *shape: int) -> nn.Parameter:
    """[elements, paths, *shape]: N(0, 1) over the number of paths of the same order and degree."""
    kinds = [(len(path.factor_degrees), path.degree) for path in paths]
    counts = Counter(kinds)
    weight = normal_parameter(element_count, len(paths), *shape)
    weight.data /= torch.tensor([counts[kind] for kind in kinds]).view(-1, *[1] * len(shape))
    return weight


def polynomial_step(plan: Plan, polynomial: Polynomial, factors: str, coefficients: Formula) -> str:
    return plan.step(
        "polynomial",
        "products",
        input=factors,
        input_components=polynomial.input_width,
        monomials=plan.of(polynomial.factors),
        coefficients=coefficients,
    )


class ProductBasis(Freezable, Multiplier):
    """Maps [atoms, components, copies × channels] to [atoms, output components, channels].

    With three copies, factor k of each product reads copy k. There is a weight for each element,
    path and channel.
    """

    folding: Tensor

    def __init__(
        self,
        paths: list[ProductPath],
        l_max: int,
        element_count: int,
        channels: int,
        copies: int = 1,
    ) -> None:
        super().__init__()
        shares = expand(paths, copies)
        self.input_shape = [(l_max + 1) ** 2 * copies, channels]
        self.polynomial = Polynomial(shares, self.input_shape[0], (paths[-1].degree + 1) ** 2)
        rows = [
            [shares[m].get(p, 0.0) for p in range(len(paths))] for m in self.polynomial.monomials
        ]
        keep_constants(self, folding=torch.tensor(rows, dtype=torch.float64))  # [terms, paths]
        self.weight = initial_weights(paths, element_count, channels)

    def coefficients(self) -> Tensor:
        return to_blocks(self.times(self.folding, self.weight))

    def forward(self, x: Tensor, species: Tensor) -> Tensor:
        return self.polynomial(x.reshape(len(x), *self.input_shape), self.coefficients(), species)

    def add_steps(self, plan: Plan, factors: str) -> str:
        weights = plan.by_element(self.weight) if len(self.weight) > 1 else plan.of(self.weight)
        return polynomial_step(plan, self.polynomial, factors, weights.mixed_by(self.folding))

    def frozen(self, target: FreezeTarget) -> nn.Module:
        return CompactProductBasis(self) if target.compact else FoldedProductBasis(self)


class FoldedProductBasis(nn.Module):
    coefficients: Tensor

    def __init__(self, basis: ProductBasis) -> None:
        super().__init__()
        self.polynomial = basis.polynomial
        self.width, self.channels = basis.input_shape
        keep_constants(self, coefficients=basis.coefficients().detach())

    def forward(self, x: Tensor, species: Tensor) -> Tensor:
        factors = x.reshape(x.size(0), self.width, self.channels)
        return self.polynomial(factors, self.coefficients, species)


class CompactProductBasis(nn.Module):
    """Folds the weights at each call, by the few entries of the matrix that are not zero."""

    entries: Tensor
    values: Tensor

    def __init__(self, basis: ProductBasis) -> None:
        super().__init__()
        self.polynomial, self.weight = basis.polynomial, basis.weight
        self.width, self.channels = basis.input_shape
        self.terms, entries = len(basis.folding), basis.folding.nonzero().T
        keep_constants(self, entries=entries.int(), values=basis.folding[*entries][:, None])

    def forward(self, x: Tensor, species: Tensor) -> Tensor:
        parts = self.weight.index_select(1, self.entries[1]) * self.values
        sums = parts.new_zeros([parts.size(0), self.terms, self.channels])
        coefficients = to_blocks(sums.index_add_(1, self.entries[0], parts))
        factors = x.reshape(x.size(0), self.width, self.channels)
        return self.polynomial(factors, coefficients, species)
