"""PACE's radial functions for a plan, split into what depends on the length and on the pair.

The boosted feature of degree l, for each channel, is

    g_l = G · a_l(r) + Σ_k (G · P_kl) · b_k(r)

where G is the pair's gate and P its weights in the second product. The first convolution's weights
are g_l, and the second's are (L_p(r) + Q_p) · g_l. So the engine needs no table for each pair.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.layers.edge_weights import RadialFormula
from torchmlip.layers.linear import PathNetwork, linear_layers
from torchmlip.plan.formulas import ELEMENTS, Arrays, Formula


def of_pairs(matrix: Formula) -> Formula:
    """[centre, neighbour, outputs]: a matrix times the one-hot codes of neighbour and centre."""
    count = matrix.shape[0] // 2
    neighbor, center = (matrix.take(0, range(n, n + count)).of_elements() for n in (0, count))
    return center.add("ao,no->ano", neighbor)


def pair_network(arrays: Arrays, network: PathNetwork) -> Formula:
    return network.formula_after_first(of_pairs(linear_layers(network.layers)[0].formula(arrays)))


def gate_formula(arrays: Arrays, gate: nn.Sequential, channels: int) -> Formula:
    """[elements, elements, 1, channels], from a `pair_gate`."""
    first, norm, _, second = gate
    assert isinstance(first, nn.Linear) and isinstance(second, nn.Linear)
    assert isinstance(norm, nn.LayerNorm)
    width = len(norm.weight)
    x = of_pairs(arrays.of(first.weight).permuted("oi", "io"))
    x = x + x.contract("anc,ck->ank", torch.full([width, 1], -1 / width, dtype=torch.float64))
    deviations = (x.contract("anc,anc->an", x) * (1 / width) + norm.eps) ** -0.5
    x = x.contract("anc,an->anc", deviations) * arrays.of(norm.weight) + arrays.of(norm.bias)
    x = x.apply("silu") @ arrays.of(second.weight).permuted("oi", "io")
    return x.take(2, [c % width for c in range(channels)]).reshaped(ELEMENTS, ELEMENTS, 1, channels)


class Boosted(NamedTuple):
    """The features g_l, without the gate."""

    own: Formula  # a_l: [lengths, degrees, channels]
    shared: Formula | None = None  # b_k, likewise
    mixing: Formula | None = None  # P_kl: [elements, elements, (l, k), channels]

    def with_second_product(
        self, of_length: Formula, of_pair: Formula, collect: Tensor, channels: int
    ) -> "Boosted":
        """The first product fills the first channels, and the second the rest."""
        first, (_, degrees, width) = self.own, self.own.shape
        by_degrees, rest = (
            collect.view(degrees, degrees, -1),
            [-1] * width + [*range(channels - width)],
        )
        second = of_length.contract("rpc,klp->rklc", by_degrees).contract("rklc,rkc->rlc", first)
        mixing = of_pair.contract("anpc,mp->anmc", by_degrees.transpose(0, 1).flatten(0, 1))
        own = first.joined(2, second).take(2, range(channels))
        return Boosted(own, first.take(2, rest), mixing.take(3, rest))

    def gated(self, gate: Formula) -> RadialFormula:
        """The features as the weights."""
        functions, values = self.own, gate
        if self.shared is not None and self.mixing is not None:
            functions, values = self.shared.joined(1, self.own), gate.joined(2, self.mixing * gate)
        count = functions.shape[1] - self.own.shape[1]
        return RadialFormula(functions.reshaped(1, *functions.shape), None, values, count)


def times_features(
    features: RadialFormula, of_length: Formula, of_pair: Formula, degrees: list[int]
) -> RadialFormula:
    """(L_p + Q_p) · g_l, with the l of each path."""
    assert features.pair_values is not None
    return features._replace(
        samples=features.samples.joined(2, of_length.reshaped(1, *of_length.shape)),
        pair_values=features.pair_values.joined(2, of_pair),
        feature_of_path=degrees,
    )
