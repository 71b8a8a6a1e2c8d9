"""LEIGNN's filters: for each layer, two or three functions of an edge's length for each channel."""

import math

import torch
from torch import Tensor, nn

from torchmlip.layers.edge_weights import RadialFormula
from torchmlip.layers.radial import GaussianBasis
from torchmlip.models.leignn.options import LEIGNNOptions
from torchmlip.ops.envelope import envelope
from torchmlip.ops.library import keep_constants
from torchmlip.plan.formulas import Arrays


class FilterFunctions(nn.Module):
    """In the form that `RadialWeights` asks for. The envelope multiplies the bias too.

    A layer's filters are λ^s, λ^u and λ^v. The first layer has no λ^v, as it meets no vectors.
    """

    scales: Tensor

    def __init__(self, options: LEIGNNOptions) -> None:
        super().__init__()
        self.cutoff = options.cutoff
        self.basis = GaussianBasis(options.n_radial, options.cutoff)
        self.counts = [2] + [3] * (options.layers - 1)
        shape = (sum(self.counts), options.n_radial + 1, options.channels)
        drawn = torch.empty(shape, dtype=torch.float64).uniform_(-1, 1) / math.sqrt(
            options.n_radial
        )
        self.weight, self.bias = (
            nn.Parameter(drawn[:, 1:].clone()),
            nn.Parameter(drawn[:, 0].clone()),
        )
        # The message's factors. Its direction is −√3 times the paper's, which points to the centre.
        on_vectors = 1 / math.sqrt(3 * options.channels)
        factors = [1 / math.sqrt(3), -on_vectors / math.sqrt(3), on_vectors]
        scales = [[factor] for count in self.counts for factor in factors[:count]]
        keep_constants(self, scales=torch.tensor(scales, dtype=torch.float64))

    def forward(self, lengths: Tensor, pairs: Tensor) -> list[Tensor]:
        filters = torch.einsum("...b,pbc->...pc", self.basis(lengths), self.weight) + self.bias
        fading = envelope(lengths / self.cutoff)[..., None, None]
        return (filters * (fading * self.scales)).split(self.counts, -2)

    def formulas(self, arrays: Arrays, lengths: Tensor, gains: list[float]) -> list[RadialFormula]:
        basis, fading = arrays.of(self.basis(lengths)[None]), envelope(lengths / self.cutoff)
        filters = basis.contract("trb,pbc->trpc", self.weight) + arrays.of(self.bias)
        filters = filters * arrays.of(fading[:, None, None]) * arrays.of(self.scales)
        paths = torch.arange(sum(self.counts)).split(self.counts)
        return [
            RadialFormula(filters.take(2, x.tolist()) * gain)
            for x, gain in zip(paths, gains, strict=True)
        ]
