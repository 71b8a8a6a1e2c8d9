"""LEIGNN's filters: for each layer, two or three functions of an edge's length for each channel."""

import math

import torch
from torch import Tensor, nn

from torchmlip.models.leignn.options import LEIGNNOptions
from torchmlip.nn.edge_weights import RadialTables, RadialWeights
from torchmlip.nn.freezing import Freezable, FreezeTarget
from torchmlip.nn.radial import GaussianBasis
from torchmlip.ops.channels import to_weight_blocks
from torchmlip.ops.convolution import EdgeWeights
from torchmlip.ops.envelope import envelope
from torchmlip.ops.graph import Graph
from torchmlip.ops.library import keep_constants


class FilterFunctions(nn.Module):
    """The part of the filters that fades at the cutoff, in the form that `RadialWeights` asks for.

    A layer's filters are λ^s, λ^u and λ^v. The first layer has no λ^v, as it meets no vectors.
    """

    scales: Tensor

    def __init__(self, options: LEIGNNOptions) -> None:
        super().__init__()
        self.cutoff = options.cutoff
        self.basis = GaussianBasis(options.n_radial, options.cutoff)
        self.counts = [2] + [3] * (options.layers - 1)
        self.weight = self.drawn(options, options.n_radial)
        self.bias = self.drawn(options, 1) if options.filter_bias == "enveloped" else None
        # The message's factors. Its direction is −√3 times the paper's, which points to the centre.
        on_vectors = 1 / math.sqrt(3 * options.channels)
        factors = [1 / math.sqrt(3), -on_vectors / math.sqrt(3), on_vectors]
        scales = [[factor] for count in self.counts for factor in factors[:count]]
        keep_constants(self, scales=torch.tensor(scales, dtype=torch.float64))

    def drawn(self, options: LEIGNNOptions, rows: int) -> nn.Parameter:
        values = torch.empty(sum(self.counts), rows, options.channels, dtype=torch.float64)
        return nn.Parameter(values.uniform_(-1, 1) / math.sqrt(options.n_radial))

    def forward(self, lengths: Tensor, pairs: Tensor) -> list[Tensor]:
        filters = torch.einsum("...b,pbc->...pc", self.basis(lengths), self.weight)
        if self.bias is not None:
            filters = filters + self.bias[:, 0]
        fading = envelope(lengths / self.cutoff)[..., None, None]
        return (filters * (fading * self.scales)).split(self.counts, -2)


class Filters(Freezable):
    """Adds the raw bias, if there is one. That shifts a spline's coefficients as its values."""

    scales: Tensor

    def __init__(self, options: LEIGNNOptions, element_count: int) -> None:
        super().__init__()
        functions = FilterFunctions(options)
        self.radial = RadialWeights(
            functions, element_count, options.cutoff, by_pair=False, detail=functions.basis.width
        )
        self.raw_bias = functions.drawn(options, 1) if options.filter_bias == "raw" else None
        self.counts = functions.counts
        keep_constants(self, scales=functions.scales)

    def forward(self, vectors: Tensor, graph: Graph) -> list[EdgeWeights]:
        filters = self.radial(vectors, graph)
        if self.raw_bias is not None:
            for layer, bias in enumerate((self.raw_bias[:, 0] * self.scales).split(self.counts)):
                blocks, pair_tables, intervals = filters[layer]
                shifted = blocks + to_weight_blocks(bias[None])
                filters[layer] = EdgeWeights(shifted, pair_tables, intervals)
        return filters

    def frozen(self, target: FreezeTarget) -> nn.Module:
        splines = self.radial.splines(target)
        if splines is None:
            return self
        if self.raw_bias is not None:
            biases = (self.raw_bias[:, 0] * self.scales).split(self.counts)
            splines = [
                s._replace(values=s.values + b) for s, b in zip(splines, biases, strict=True)
            ]
        return RadialTables(splines)
