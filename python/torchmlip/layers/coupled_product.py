"""A product basis whose weights also mix the channels."""

import math

import torch
from torch import Tensor, nn

from torchmlip.layers.product import ProductPath, expand, initial_weights, polynomial_step
from torchmlip.ops.channels import to_blocks
from torchmlip.ops.library import keep_constants
from torchmlip.ops.linear import ChannelMap
from torchmlip.ops.polynomial import Monomial, Polynomial
from torchmlip.plan.steps import Plan, Term


def independent_paths(paths: list[ProductPath]) -> tuple[list[ProductPath], Tensor]:
    """Some short paths that span all, by degree, and [kept, paths]: each path in their terms."""
    shares = expand(paths, 1).values()
    columns = torch.tensor(
        [[row.get(p, 0.0) for p in range(len(paths))] for row in shares], dtype=torch.float64
    )
    lengths = (columns.abs() > 1e-12).sum(0).tolist()
    kept, rest = [], columns
    for p in sorted(range(len(paths)), key=lambda p: (paths[p].degree, lengths[p])):
        if (norm := rest[:, p].norm()) > 1e-9:  # Gram-Schmidt
            kept.append(p)
            rest = rest - (rest[:, p] / norm).outer(rest[:, p] / norm @ rest)
    return [paths[p] for p in kept], torch.linalg.lstsq(columns[:, kept], columns).solution


class CoupledProductBasis(nn.Module):
    """Maps [atoms, components, channels] to [atoms, output components, channels].

    There is a matrix for each element and path. Only linearly independent paths are evaluated; the
    others' matrices fold into theirs.
    """

    folding: Tensor
    constants: Tensor

    def __init__(
        self, paths: list[ProductPath], l_max: int, element_count: int, channels: int
    ) -> None:
        super().__init__()
        kept, folding = independent_paths(paths)
        degrees = [path.degree for path in kept]
        counts = [degrees.count(degree) for degree in range(degrees[-1] + 1)]
        self.apply_to = ChannelMap(counts)
        terms: dict[Monomial, float] = {}
        for index, path in enumerate(kept):
            first, stride = self.apply_to.place(path.degree, degrees[:index].count(path.degree))
            for (output, factors), share in expand([path], 1).items():
                terms[first + (output - path.degree**2) * stride, factors] = share[0]
        outputs = max(output for output, _ in terms) + 1
        self.polynomial = Polynomial(terms, (l_max + 1) ** 2, outputs)
        values = folding.new_tensor([[[terms[m]] for m in self.polynomial.monomials]])
        keep_constants(self, folding=folding, constants=to_blocks(values.expand(-1, -1, channels)))
        self.weight = initial_weights(paths, element_count, channels, channels)
        self.weight.data /= math.sqrt(channels)

    def add_steps(self, plan: Plan, factors: str) -> str:
        ones = self.constants.new_ones(self.weight.size(2))
        constants = plan.of(self.constants[:, 0, :, 0]).contract("et,c->etc", ones)
        products = polynomial_step(plan, self.polynomial, factors, constants)
        matrices = plan.by_element(self.weight).contract("epcd,kp->ekcd", self.folding)
        return plan.linear("products", [Term(products, matrices, self.apply_to.counts)])

    def matrices(self) -> Tensor:
        return (self.folding @ self.weight.flatten(2)).unflatten(2, self.weight.shape[2:])

    def forward(self, x: Tensor, species: Tensor) -> Tensor:
        products = self.polynomial(x, self.constants, torch.zeros_like(species))
        return self.apply_to(products, self.matrices(), species)
