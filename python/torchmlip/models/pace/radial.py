"""The edge booster, and the weights of PACE's two convolutions.

On one edge, coupling Y_l1(u) with Y_l2(u) only rescales Y_l3(u). So the boosted edge feature is
g_l(length, elements) · Y_l(u), and only the functions g are ever computed.
"""

import math

import torch
from torch import Tensor, nn

from torchmlip.layers.edge_weights import RadialFormula
from torchmlip.layers.linear import PathNetwork
from torchmlip.layers.radial import BesselBasis, ExponentialBernsteinBasis
from torchmlip.models.pace.options import PACEOptions
from torchmlip.models.pace.radial_formulas import (
    Boosted,
    gate_formula,
    pair_network,
    times_features,
)
from torchmlip.ops.coupling import collinear_factor, even_paths, path_norms
from torchmlip.ops.envelope import envelope
from torchmlip.ops.library import keep_constants
from torchmlip.plan.formulas import Arrays


def booster_width(options: PACEOptions) -> int:
    """The channels of each product: two products share the model's channels."""
    return (
        math.ceil(options.channels / 2)
        if options.booster in ("first", "both")
        else options.channels
    )


def pair_gate(inputs: int, width: int) -> nn.Sequential:
    """The factor that an edge's two atoms put on each channel of the booster."""
    return nn.Sequential(
        nn.Linear(inputs, width, bias=False, dtype=torch.float64),
        nn.LayerNorm(width, dtype=torch.float64),
        nn.SiLU(),
        nn.Linear(width, width, bias=False, dtype=torch.float64),
    )


class SecondProduct(nn.Module):
    collect: Tensor

    def __init__(self, options: PACEOptions, code_width: int) -> None:
        super().__init__()
        paths = even_paths(options.l_max, options.l_max)
        self.of_length = PathNetwork(options.n_radial, len(paths), booster_width(options))
        self.of_pair = PathNetwork(code_width, len(paths), booster_width(options))
        self.degrees = options.l_max + 1
        collect = torch.zeros(self.degrees, self.degrees, len(paths), dtype=torch.float64)
        for index, (path, norm) in enumerate(zip(paths, path_norms(paths), strict=True)):
            collect[path[0], path[2], index] = norm * collinear_factor(*path)
        keep_constants(self, collect=collect.flatten(0, 1))  # sums the paths from l1 to l3

    def forward(self, first: Tensor, basis: Tensor, codes: Tensor, pairs: Tensor) -> Tensor:
        # Lengths and pairs meet as late as possible: on a grid of both, tensors are far larger.
        shape = [self.degrees, self.degrees]
        of_length = (self.collect @ self.of_length(basis)).unflatten(-2, shape)
        of_pair = (self.collect @ self.of_pair(codes)).unflatten(-2, shape)[pairs]
        sources = first.unsqueeze(-2)
        total = (of_length * sources).sum(-3)
        for weights, source in zip(of_pair.unbind(-3), sources.unbind(-3)):  # noqa: B905
            total = torch.addcmul(total, weights, source)
        return total


class Booster(nn.Module):
    """g, [..., l_max + 1, channels], before the pair gate."""

    def __init__(self, options: PACEOptions, code_width: int) -> None:
        super().__init__()
        self.channels = options.channels
        self.first = PathNetwork(options.n_radial, options.l_max + 1, booster_width(options))
        has_two = options.booster in ("first", "both")
        self.second = SecondProduct(options, code_width) if has_two else None

    def forward(self, basis: Tensor, codes: Tensor, pairs: Tensor) -> Tensor:
        first = self.first(basis)
        if self.second is None:
            return first
        second = self.second(first, basis, codes, pairs)
        if self.channels % 2:
            second = second[..., :-1]
        return torch.cat([first.expand(list(second.shape[:-1]) + [-1]), second], -1)  # noqa: RUF005


def spread_gate(gate: Tensor, channels: int) -> Tensor:
    """Both products carry the same gate: [..., booster width] to [..., channels]."""
    return torch.cat([gate, gate], -1)[..., :channels]


class RadialFunctions(nn.Module):
    """The weights of both convolutions, in the form that `RadialWeights` asks for."""

    edge_degrees: Tensor

    def __init__(self, options: PACEOptions, element_count: int, smoothing_length: float) -> None:
        super().__init__()
        self.element_count = element_count
        self.channels = options.channels
        self.cutoff = options.cutoff
        self.bare = options.booster == "none"
        self.pair_envelope = options.pair_envelope
        code_width = 2 * element_count
        self.basis = (
            BesselBasis(options.n_radial, options.cutoff, smoothing_length)
            if options.radial == "bessel"
            else ExponentialBernsteinBasis(options.n_radial, options.cutoff)
        )
        self.gate = pair_gate(code_width, booster_width(options))
        self.booster = Booster(options, code_width)
        self.second_booster = Booster(options, code_width) if options.booster == "both" else None
        paths = even_paths(options.hidden_l, options.l_max)
        self.of_length = PathNetwork(options.n_radial, len(paths), options.channels)
        self.of_pair = PathNetwork(code_width, len(paths), options.channels)
        keep_constants(self, edge_degrees=torch.tensor([path[1] for path in paths]))

    def listed(self, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Few pairs, and the place of each given one among them."""
        if pairs.is_cpu:
            return torch.unique(pairs, return_inverse=True)
        # The host would have to wait for a GPU to count the distinct ones.
        count = self.element_count * self.element_count
        if pairs.numel() > count:
            return torch.arange(count, device=pairs.device), pairs
        return pairs.flatten(), torch.arange(pairs.numel(), device=pairs.device).view_as(pairs)

    def forward(self, lengths: Tensor, pairs: Tensor) -> list[Tensor]:
        basis = self.basis(lengths)
        present, pairs = self.listed(pairs)
        ends = torch.stack([present % self.element_count, present // self.element_count], 1)
        codes = torch.nn.functional.one_hot(ends, self.element_count).flatten(1).to(basis.dtype)

        gate = spread_gate(self.gate(codes), self.channels)[pairs].unsqueeze(-2)
        boosted = self.booster(basis, codes, pairs) * gate
        of_pair = self.of_pair(codes)[pairs]
        if self.bare:
            # No booster takes these weights to zero at the cutoff.
            if self.pair_envelope:
                of_pair = of_pair * envelope(lengths / self.cutoff)[..., None, None]
            return [boosted, self.of_length(basis) + of_pair]
        features = boosted
        if self.second_booster is not None:
            features = self.second_booster(basis, codes, pairs)  # the network applies its gate
        weights = self.of_length(basis) + of_pair
        return [boosted, weights * features.index_select(-2, self.edge_degrees)]

    def formulas(self, arrays: Arrays, lengths: Tensor, gains: list[float]) -> list[RadialFormula]:
        basis, gate = arrays.of(self.basis(lengths)), gate_formula(arrays, self.gate, self.channels)
        boosted = Boosted(self.booster.first.formula(basis))
        if (product := self.booster.second) is not None:
            weights = product.of_length.formula(basis), pair_network(arrays, product.of_pair)
            boosted = boosted.with_second_product(*weights, product.collect, self.channels)
        of_length, of_pair = self.of_length.formula(basis), pair_network(arrays, self.of_pair)
        if self.bare:
            fading = envelope(lengths / self.cutoff)[:, None, None].expand(-1, 1, self.channels)
            second = Boosted(of_length, arrays.of(fading), of_pair).gated(gate * 0.0 + gains[1])
        else:
            degrees = self.edge_degrees.tolist()
            second = times_features(boosted.gated(gate * gains[1]), of_length, of_pair, degrees)
        return [boosted.gated(gate * gains[0]), second]
