"""MACE's functions of an edge's length: the weights of both convolutions, and the densities."""

import torch
from torch import Tensor, nn

from torchmlip.models.mace.options import MACEOptions
from torchmlip.nn.edge_weights import RadialFormula
from torchmlip.nn.elements import radii_of
from torchmlip.nn.linear import Linear, PathNetwork
from torchmlip.nn.radial import bessel, bessel_frequencies, smoothed_amplitudes
from torchmlip.ops.coupling import even_paths
from torchmlip.ops.envelope import envelope
from torchmlip.ops.library import keep_constants
from torchmlip.plan.formulas import Arrays, Formula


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

    def formula(self, arrays: Arrays, lengths: Tensor) -> tuple[Formula, Formula]:
        """y [tables, lengths], and each pair's table: pairs with one sum of radii share it."""
        a, q, p = self.constants.tolist()
        radii = arrays.by_element(self.radii)
        sums, pair_tables = radii.add("a,n->an", radii).distinct()
        x = (sums**-1.0).contract("t,r->tr", 2 * lengths.clamp(min=1e-10))
        return (x**p * a * (x ** (p - q) + 1.0) ** -1.0 + 1.0) ** -1.0, pair_tables


class RadialFunctions(nn.Module):
    """In the form that `RadialWeights` asks for. The densities come third, if there are any."""

    frequencies: Tensor
    amplitudes: Tensor
    has_density: Tensor

    def __init__(self, options: MACEOptions, elements: list[str], smoothing_length: float) -> None:
        super().__init__()
        self.cutoff = options.cutoff
        self.order = options.envelope_order
        self.fades_basis = options.envelope_on == "basis"
        size = options.n_radial
        self.register_buffer("frequencies", bessel_frequencies(size, self.cutoff))
        self.transform = Agnesi(elements) if options.distance_transform == "agnesi" else None
        smoothing = smoothing_length if self.transform is None else 0.0  # y is not a length
        keep_constants(self, amplitudes=smoothed_amplitudes(self.frequencies, smoothing))
        self.first, self.second = (
            PathNetwork(
                size,
                len(even_paths(degree, options.l_max)),
                options.channels,
                options.radial_widths,
            )
            for degree in (0, options.hidden_l)
        )
        has_density = [kind.startswith("density") for kind in options.interactions]
        self.density = Linear(size, sum(has_density)) if any(has_density) else None
        keep_constants(self, has_density=torch.eye(2).double()[has_density])

    def forward(self, lengths: Tensor, pairs: Tensor) -> list[Tensor]:
        fading = envelope(lengths / self.cutoff, self.order)[..., None]
        if self.transform is not None:
            lengths = self.transform(lengths.clamp(min=1e-10), pairs)  # tables start at zero
        basis = bessel(lengths, self.frequencies, self.cutoff) * self.amplitudes
        if self.fades_basis:
            basis = basis * fading
        functions = [self.first(basis), self.second(basis)]
        if self.density is not None:  # one path, with a channel for each layer
            densities = torch.tanh(self.density(basis).square()) @ self.has_density
            functions.append(densities.unsqueeze(-2))
        return functions if self.fades_basis else [f * fading[..., None] for f in functions]

    def formulas(self, arrays: Arrays, lengths: Tensor, gains: list[float]) -> list[RadialFormula]:
        fading, pair_tables = envelope(lengths / self.cutoff, self.order)[:, None], None
        if self.transform is None:
            basis = arrays.of(
                bessel(lengths, self.frequencies, self.cutoff)[None] * self.amplitudes
            )
        else:
            y, pair_tables = self.transform.formula(arrays, lengths)
            waves = y.contract("tr,b->trb", self.frequencies).apply("sin")
            basis = waves.contract("trb,tr->trb", y**-1.0) * (2 / self.cutoff) ** 0.5
        if self.fades_basis:
            basis = basis * arrays.of(fading)
        functions = [self.first.formula(basis), self.second.formula(basis)]
        if self.density is not None:
            densities = ((basis @ self.density.formula(arrays)) ** 2.0).apply("tanh")
            functions.append(densities.contract("trd,dpc->trpc", self.has_density[:, None]))
        factor = (torch.ones_like(fading) if self.fades_basis else fading)[..., None]
        return [
            RadialFormula(function * arrays.of(gain * factor), pair_tables)
            for function, gain in zip(functions, gains, strict=True)
        ]
