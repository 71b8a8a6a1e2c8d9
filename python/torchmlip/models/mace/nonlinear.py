"""The parts of MACE's non-linear interaction: its gate, and its radial networks by pair."""

from collections.abc import Sequence
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn

from torchmlip.layers.linear import ACTIVATION_GAIN, EquivariantLinear, Linear, normal_parameter
from torchmlip.ops.library import keep_constants
from torchmlip.plan.formulas import Arrays, Formula
from torchmlip.plan.steps import Plan, Term, padded

SIGMOID_GAIN = 1.846  # gives the sigmoid of a standard normal variable a mean square of 1
VARIANCE_FLOOR = 1e-5
# Larger rows would drown out the basis. With smaller ones, the normalisation makes sharp steps.
PAIR_SIZE = 0.5
NARROWEST_FEATURE = 0.075  # Å, of a PairNetwork


def zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, dtype=torch.float64))


class NormedLayer(nn.Module):
    """Layer normalisation, SiLU, and a linear map with a bias."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.floor = VARIANCE_FLOOR
        self.spread = nn.Parameter(torch.ones(inputs, dtype=torch.float64))
        self.shift, self.bias = zeros(inputs), zeros(outputs)
        self.linear = Linear(inputs, outputs, ACTIVATION_GAIN)

    def forward(self, x: Tensor) -> Tensor:
        x = nn.functional.layer_norm(x, [x.size(-1)], self.spread, self.shift, self.floor)
        return self.linear(nn.functional.silu(x)) + self.bias

    def formula(self, x: Formula) -> Formula:
        """Of [tables, lengths, inputs]."""
        arrays = x.arrays
        mean = torch.full([x.shape[-1]], 1 / x.shape[-1], dtype=torch.float64)
        x = x.add("trc,tr->trc", x.contract("trc,c->tr", -mean))
        x = x.contract("trc,tr->trc", ((x * x).contract("trc,c->tr", mean) + self.floor) ** -0.5)
        x = (x * arrays.of(self.spread) + arrays.of(self.shift)).apply("silu")
        return x @ self.linear.formula(arrays) + arrays.of(self.bias)


class PairNetwork(nn.Module):
    """Maps a radial basis and the two elements to [..., paths, channels]."""

    def __init__(
        self, inputs: int, paths: int, channels: int, hidden: Sequence[int], element_count: int
    ) -> None:
        super().__init__()
        widths = [*hidden, paths * channels]
        self.shape = [paths, channels]
        self.first = Linear(inputs, widths[0])
        self.of_center = normal_parameter(element_count, widths[0])
        self.of_neighbor = normal_parameter(element_count, widths[0])
        for rows in (self.of_center, self.of_neighbor):
            rows.data *= PAIR_SIZE
        self.layers = nn.Sequential(*(NormedLayer(*sizes) for sizes in pairwise(widths)))

    def forward(self, basis: Tensor, pairs: Tensor) -> Tensor:
        by_pair = (self.of_center[:, None] + self.of_neighbor).flatten(0, 1)
        return self.layers(self.first(basis) + by_pair[pairs]).unflatten(-1, self.shape)

    def formula(self, basis: Formula) -> Formula:
        """With a table for each pair of the elements in use."""
        arrays = basis.arrays
        centers, neighbors = map(arrays.by_element, (self.of_center, self.of_neighbor))
        by_pair = centers.add("ac,nc->anc", neighbors).merged()
        x = (basis @ self.first.formula(arrays)).add("trc,tc->trc", by_pair)
        for layer in cast(list[NormedLayer], self.layers):
            x = layer.formula(x)
        return x.reshaped(*x.shape[:-1], *self.shape)


def table_of_each_pair(arrays: Arrays, element_count: int) -> Formula:
    """[elements, elements]: 0, 1, 2, ..."""
    numbers = arrays.by_element(torch.arange(element_count, dtype=torch.float64))
    return (numbers * element_count).add("a,n->an", numbers).distinct()[1]


class Gate(nn.Module):
    """From the sums over the edges and the atom's own sources to the factors of the products.

    Both pass through linear maps and are added. The scalars then take a SiLU, and each higher
    degree is multiplied by the sigmoid of further scalars. One more linear map follows.
    """

    degrees: Tensor

    def __init__(self, counts: list[int], source_degree: int, inputs: int, channels: int) -> None:
        super().__init__()
        self.channels, self.gains = channels, [ACTIVATION_GAIN, SIGMOID_GAIN]
        self.scalar_count, l_max = counts[0], len(counts) - 1
        self.of_sums = EquivariantLinear(counts, inputs, outputs=channels)
        self.of_sources = EquivariantLinear([1] * (source_degree + 1), inputs, outputs=channels)
        self.gates_of_sums = Linear(counts[0] * inputs, l_max * channels)
        self.gates_of_sources = Linear(inputs, l_max * channels)
        self.after = EquivariantLinear([1] * (l_max + 1), channels)
        degrees = [degree - 1 for degree in range(1, l_max + 1) for _ in range(2 * degree + 1)]
        keep_constants(self, degrees=torch.tensor(degrees, dtype=torch.long))

    def forward(self, sums: Tensor, sources: Tensor, species: Tensor) -> Tensor:
        x, own = self.of_sums(sums, species), self.of_sources(sources, species)
        x = x + nn.functional.pad(own, [0, 0, 0, x.size(1) - own.size(1)])
        gates = self.gates_of_sums(sums[:, : self.scalar_count].flatten(1))
        gates = (gates + self.gates_of_sources(sources[:, 0])).sigmoid() * self.gains[1]
        gates = gates.view(len(x), gates.size(1) // self.channels, self.channels)
        scalars = nn.functional.silu(x[:, :1]) * self.gains[0]
        gated = x[:, 1:] * gates.index_select(1, self.degrees)
        return self.after(torch.cat([scalars, gated], 1), species)

    def add_steps(self, plan: Plan, sums: str, sources: str) -> str:
        """Degree by degree, since each has its own gates."""
        counts, channels, reader = (
            self.of_sums.apply_to.counts,
            self.channels,
            self.of_sums.apply_to,
        )
        inputs = self.of_sums.weight.size(2)
        of_sums, of_sources, after = (
            x.formula(plan) for x in (self.of_sums, self.of_sources, self.after)
        )
        terms = []
        for degree, count in enumerate(counts):
            size, before = [2 * degree + 1], sum(counts[:degree])
            first = reader.place(degree, 0)[0] * padded(inputs)
            parts = [
                Term(sums, of_sums.take(1, range(before, before + count)), [count], size, first)
            ]
            if degree < of_sources.shape[1]:
                first = degree**2 * padded(inputs)
                parts.append(Term(sources, of_sources.take(1, [degree]), [1], size, first))
            x = plan.linear("updated", parts)
            if degree == 0:
                x = plan.activation(x, "silu", ACTIVATION_GAIN)
            else:
                columns = range((degree - 1) * channels, degree * channels)
                gates = plan.activation(
                    self.gates(plan, sums, sources, columns), "sigmoid", SIGMOID_GAIN
                )
                x = plan.step("gate", "gated", input=x, other=gates, components=size[0])
            terms.append(
                Term(x, after.take(1, [degree]), [1], size, 0, degree**2 * padded(channels))
            )
        return plan.linear("factors", terms)

    def gates(self, plan: Plan, sums: str, sources: str, columns: range) -> str:
        terms = []
        for name, layer, count in [
            (sums, self.gates_of_sums, self.scalar_count),
            (sources, self.gates_of_sources, 1),
        ]:
            matrix = layer.formula(plan).take(1, columns)
            terms.append(
                Term(
                    name, matrix.reshaped(1, count, matrix.shape[0] // count, len(columns)), [count]
                )
            )
        return plan.linear("gates", terms)
