"""NequIP's functions of an edge's length. No element enters them."""

from typing import cast

from torch import Tensor, nn

from torchmlip.layers.edge_weights import RadialFormula
from torchmlip.layers.linear import ACTIVATION_GAIN, Linear, linear_layers, perceptron
from torchmlip.layers.radial import bessel, bessel_frequencies, smoothed_amplitudes
from torchmlip.models.nequip.irreps import LayerShape
from torchmlip.models.nequip.options import NequIPOptions
from torchmlip.ops.envelope import envelope, xplor_switch
from torchmlip.ops.library import keep_constants
from torchmlip.plan.formulas import Arrays, Formula


class RadialNetwork(nn.Module):
    """That of one layer. Its last map has a part for each convolution."""

    def __init__(self, options: NequIPOptions, shape: LayerShape) -> None:
        super().__init__()
        self.shapes = [[len(paths), irrep.channels] for irrep, paths in shape.sources]
        self.hidden = perceptron([options.n_radial, *options.radial_widths])
        self.heads = nn.ModuleList(
            Linear(options.radial_widths[-1], paths * channels, ACTIVATION_GAIN)
            for paths, channels in self.shapes
        )

    def forward(self, basis: Tensor) -> list[Tensor]:
        hidden = nn.functional.silu(self.hidden(basis))
        return [head(hidden).unflatten(-1, self.shapes[n]) for n, head in enumerate(self.heads)]

    def formulas(self, basis: Formula) -> list[Formula]:
        for layer in linear_layers(self.hidden):
            basis = (basis @ layer.formula(basis.arrays)).apply("silu")
        return [
            (basis @ head.formula(basis.arrays)).reshaped(*basis.shape[:-1], *shape)
            for head, shape in zip(cast(list[Linear], self.heads), self.shapes, strict=True)
        ]


class RadialFunctions(nn.Module):
    """In the form that `RadialWeights` asks for."""

    frequencies: Tensor
    amplitudes: Tensor

    def __init__(
        self, options: NequIPOptions, shapes: list[LayerShape], smoothing_length: float
    ) -> None:
        super().__init__()
        self.cutoff, self.order = options.cutoff, options.envelope_order
        self.switch_start = options.switch_start
        self.register_buffer("frequencies", bessel_frequencies(options.n_radial, self.cutoff))
        keep_constants(self, amplitudes=smoothed_amplitudes(self.frequencies, smoothing_length))
        self.networks = nn.ModuleList(RadialNetwork(options, shape) for shape in shapes)

    def basis(self, lengths: Tensor) -> Tensor:
        if self.switch_start > 0:
            fading = xplor_switch(lengths, self.switch_start, self.cutoff)
        else:
            fading = envelope(lengths / self.cutoff, self.order)
        return bessel(lengths, self.frequencies, self.cutoff) * self.amplitudes * fading[..., None]

    def forward(self, lengths: Tensor, pairs: Tensor) -> list[Tensor]:
        basis = self.basis(lengths)
        functions: list[Tensor] = []
        for network in self.networks:
            functions.extend(network(basis))
        return functions

    def formulas(self, arrays: Arrays, lengths: Tensor, gains: list[float]) -> list[RadialFormula]:
        basis, networks = arrays.of(self.basis(lengths)[None]), self.networks
        functions = [x for one in cast(list[RadialNetwork], networks) for x in one.formulas(basis)]
        return [RadialFormula(x * gain) for x, gain in zip(functions, gains, strict=True)]
