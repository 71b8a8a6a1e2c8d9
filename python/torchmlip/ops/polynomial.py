"""A sparse polynomial of degree three at most, for each atom and channel."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchmlip.ops.channels import from_blocks, pad_channels
from torchmlip.ops.first_use import deviation, pattern
from torchmlip.ops.library import Operator, keep_constants

# The output component, and the one to three input components whose product is added to it.
Monomial = tuple[int, tuple[int, ...]]


class Polynomial(Operator):
    """y[a, o, c] = Σ_terms of o  coefficient[element(a), term, c] · Π_factors x[a, factor, c]

    `monomials` gives the order of the terms, which is the kernel's and not the caller's.
    """

    factors: Tensor
    pairs: Tensor
    slots: Tensor
    term_slots: Tensor

    def __init__(self, monomials: Iterable[Monomial], input_width: int, output_width: int) -> None:
        super().__init__()
        self.input_width, self.output_width = input_width, output_width

        def padded(monomial: Monomial) -> tuple[int, ...]:
            """Three factors, of which `input_width` stands for 1, then the output."""
            output, factors = monomial
            return (*factors, *[input_width] * (3 - len(factors)), output)

        self.monomials = sorted(monomials, key=padded)
        self.name = f"polynomial of {len(self.monomials)} terms"
        factors = torch.tensor([padded(monomial) for monomial in self.monomials])
        pairs, counts = factors[:, :2].unique_consecutive(dim=0, return_counts=True)
        slots, term_slots = factors[:, 2:].unique(dim=0, return_inverse=True)
        keep_constants(
            self,
            factors=factors,
            pairs=torch.cat([pairs, counts.cumsum(0)[:, None]], 1).int(),
            slots=slots.int(),
            term_slots=term_slots.int(),
        )

    def forward(self, x: Tensor, coefficients: Tensor, species: Tensor) -> Tensor:
        """[atoms, output_width, channels] from x of [atoms, input_width, channels].

        `coefficients` is [elements, terms, channels] after `to_blocks`.
        """
        padded = pad_channels(x)
        output = self.evaluate(padded, coefficients, species)
        return output if padded.size(2) == x.size(2) else output[:, :, : x.size(2)]

    def evaluate(self, x: Tensor, coefficients: Tensor, species: Tensor) -> Tensor:
        if self.native:
            if torch.ops.torchmlip.kernel_status(self.name, x) < 0:
                torch.ops.torchmlip.report_deviation(self.name, x, self.deviation_from_reference(x))
            if torch.ops.torchmlip.kernel_status(self.name, x) > 0:
                return self.kernel(x, coefficients, species)
        return self.reference(x, coefficients, species)

    def kernel(self, x: Tensor, coefficients: Tensor, species: Tensor) -> Tensor:
        return torch.ops.torchmlip.polynomial(
            x, coefficients, species, self.pairs, self.slots, self.term_slots, self.output_width
        )

    def deviation_from_reference(self, like: Tensor) -> float:
        was_enabled = torch.is_grad_enabled()
        torch.set_grad_enabled(True)
        species = torch.arange(5, device=like.device) % 2
        x = pattern([5, like.size(1), like.size(2)], like).requires_grad_()
        table = pattern([2, like.size(2) // 16, self.factors.size(0), 16], like).requires_grad_()
        found = deviation(
            self.kernel(x, table, species), self.reference(x, table, species), [x, table]
        )
        torch.set_grad_enabled(was_enabled)
        return float(found)

    def reference(self, x: Tensor, coefficients: Tensor, species: Tensor) -> Tensor:
        extended = torch.nn.functional.pad(x, [0, 0, 0, 1], value=1.0)
        terms = from_blocks(coefficients)[species]
        for position in range(3):
            terms = terms * extended.index_select(1, self.factors[:, position])
        output = x.new_zeros([x.size(0), self.output_width, x.size(2)])
        return output.index_add(1, self.factors[:, 3], terms)
