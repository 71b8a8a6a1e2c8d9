"""MACE's functions of an edge's length: the weights of the convolutions, and the densities."""

from typing import cast

import torch
from torch import Tensor, nn

from torchmlip.layers.edge_weights import RadialFormula
from torchmlip.layers.elements import radii_of
from torchmlip.layers.linear import Linear, PathNetwork
from torchmlip.layers.radial import bessel, bessel_frequencies, smoothed_amplitudes
from torchmlip.models.mace.nonlinear import PairNetwork, table_of_each_pair
from torchmlip.models.mace.options import MACEOptions
from torchmlip.ops.coupling import even_paths
from torchmlip.ops.envelope import envelope
from torchmlip.ops.library import keep_constants
from torchmlip.plan.formulas import Arrays, Formula

DENSITY_WIDTH = 64  # of the hidden layer of a non-linear interaction's density


class Agnesi(nn.Module):
    """y = 1 / (1 + a x^q / (1 + x^(q − p))), with x the length over the mean covalent radius."""

    constants: Tensor  # a, q, p
    radii: Tensor

    def __init__(self, elements: list[str]) -> None:
        super().__init__()
        self.register_buffer("radii", radii_of(elements))
        self.register_buffer("constants", self.radii.new_tensor([1.0805, 0.9183, 4.5791]))

    def forward(self, lengths: Tensor, pairs: Tensor) -> Tensor:
        a, q, p = self.constants[0], self.constants[1], self.constants[2]
        x = 2 * lengths / (self.radii[:, None] + self.radii).flatten()[pairs]
        return 1 / (1 + a * x**p / (1 + x ** (p - q)))  # the same, without a pole at 0

    def formula(self, sums: Formula, lengths: Tensor) -> Formula:
        """y [tables, lengths], given each table's sum of radii."""
        a, q, p = self.constants.tolist()
        x = (sums**-1.0).contract("t,r->tr", 2 * lengths.clamp(min=1e-10))
        return (x**p * a * (x ** (p - q) + 1.0) ** -1.0 + 1.0) ** -1.0


class ElementFreeNetwork(PathNetwork):
    """It is called as a `PairNetwork` is."""

    def forward(self, x: Tensor, pairs: Tensor) -> Tensor:  # type: ignore[override]
        return self.layers(x).unflatten(-1, self.shape)


class RadialFunctions(nn.Module):
    """In the form that `RadialWeights` asks for. The densities come last, if there are any.

    They are one path, with a channel for each layer.
    """

    frequencies: Tensor
    amplitudes: Tensor
    has_density: Tensor  # [layers of the kinds `density`, layers]
    density_factors: Tensor  # [layers of the kind `nonlinear`, layers]

    def __init__(self, options: MACEOptions, elements: list[str], smoothing_length: float) -> None:
        super().__init__()
        self.cutoff, self.element_count = options.cutoff, len(elements)
        self.order = options.envelope_order
        self.fades_basis = options.envelope_on == "basis"
        size, kinds = options.n_radial, options.interactions
        self.register_buffer("frequencies", bessel_frequencies(size, self.cutoff))
        self.transform = Agnesi(elements) if options.distance_transform == "agnesi" else None
        smoothing = smoothing_length if self.transform is None else 0.0  # y is not a length
        keep_constants(self, amplitudes=smoothed_amplitudes(self.frequencies, smoothing))
        networks = [self.network(options, index) for index in range(options.layers)]
        self.first, self.middle = networks[0], nn.ModuleList(networks[1:-1])
        self.second = networks[-1] if options.layers > 1 else None

        has_density, is_gated = (
            [x.startswith(start) for x in kinds] for start in ("density", "nonlinear")
        )
        self.has_densities = any(has_density + is_gated)
        self.density = Linear(size, sum(has_density)) if any(has_density) else None
        self.pair_densities = nn.ModuleList(
            PairNetwork(size, 1, 1, [DENSITY_WIDTH], len(elements)) for _ in range(sum(is_gated))
        )
        identity = torch.eye(options.layers, dtype=torch.float64)
        keep_constants(self, has_density=identity[has_density])
        # An imported model brings its own.
        self.register_buffer("density_factors", identity[is_gated], persistent=any(is_gated))

    def network(self, options: MACEOptions, index: int) -> ElementFreeNetwork | PairNetwork:
        degree, channels = options.sources_of(index)
        sizes = (options.n_radial, len(even_paths(degree, options.l_max)), channels)
        if options.interactions[index] == "nonlinear":
            return PairNetwork(*sizes, options.radial_widths, self.element_count)
        return ElementFreeNetwork(*sizes, options.radial_widths)

    def networks(self) -> list[ElementFreeNetwork | PairNetwork]:
        middle = cast(list[ElementFreeNetwork | PairNetwork], self.middle)
        return [self.first, *middle, *filter(None, [self.second])]

    def forward(self, lengths: Tensor, pairs: Tensor) -> list[Tensor]:
        fading = envelope(lengths / self.cutoff, self.order)[..., None]
        if self.transform is not None:
            lengths = self.transform(lengths.clamp(min=1e-10), pairs)  # tables start at zero
        basis = bessel(lengths, self.frequencies, self.cutoff) * self.amplitudes
        if self.fades_basis:
            basis = basis * fading
        if len(self.pair_densities) > 0:  # then all functions get a table for each pair
            basis = basis + basis.new_zeros(pairs.shape)[..., None]
        functions = [self.first(basis, pairs)]
        for network in self.middle:
            functions.append(network(basis, pairs))
        if self.second is not None:
            functions.append(self.second(basis, pairs))
        if self.has_densities:
            functions.append(self.densities(basis, pairs).unsqueeze(-2))
        return functions if self.fades_basis else [f * fading[..., None] for f in functions]

    def densities(self, basis: Tensor, pairs: Tensor) -> Tensor:
        total = basis.new_zeros(1)
        if self.density is not None:
            total = torch.tanh(self.density(basis).square()) @ self.has_density
        for index, network in enumerate(self.pair_densities):
            counts = torch.tanh(network(basis, pairs).square()).squeeze(-1)
            total = total + counts * self.density_factors[index]
        return total

    def basis_formula(self, arrays: Arrays, lengths: Tensor) -> tuple[Formula, Formula | None]:
        """Without the envelope, and each pair's table.

        Unless the networks tell them apart, pairs with one sum of radii share a table.
        """
        is_by_pair = len(self.pair_densities) > 0
        pair_tables = table_of_each_pair(arrays, self.element_count) if is_by_pair else None
        if self.transform is None:
            plain = bessel(lengths, self.frequencies, self.cutoff) * self.amplitudes
            if pair_tables is None:
                return arrays.of(plain[None]), None
            return (pair_tables.merged() * 0.0).add("t,rb->trb", plain), pair_tables
        radii = arrays.by_element(self.transform.radii)
        sums = radii.add("a,n->an", radii)
        sums, pair_tables = (sums.merged(), pair_tables) if is_by_pair else sums.distinct()
        y = self.transform.formula(sums, lengths)
        waves = y.contract("tr,b->trb", self.frequencies).apply("sin")
        return waves.contract("trb,tr->trb", y**-1.0) * (2 / self.cutoff) ** 0.5, pair_tables

    def formulas(self, arrays: Arrays, lengths: Tensor, gains: list[float]) -> list[RadialFormula]:
        fading = envelope(lengths / self.cutoff, self.order)[:, None]
        basis, pair_tables = self.basis_formula(arrays, lengths)
        if self.fades_basis:
            basis = basis * arrays.of(fading)
        functions = [network.formula(basis) for network in self.networks()]
        densities = []
        if self.density is not None:
            counts = ((basis @ self.density.formula(arrays)) ** 2.0).apply("tanh")
            densities.append(counts.contract("trd,dpc->trpc", self.has_density[:, None]))
        for network, row in zip(self.pair_densities, self.density_factors, strict=True):
            counts = (cast(PairNetwork, network).formula(basis) ** 2.0).apply("tanh")
            densities.append(counts * arrays.of(row))
        if densities:
            functions.append(sum(densities[1:], densities[0]))
        factor = (torch.ones_like(fading) if self.fades_basis else fading)[..., None]
        return [
            RadialFormula(function * arrays.of(gain * factor), pair_tables)
            for function, gain in zip(functions, gains, strict=True)
        ]
