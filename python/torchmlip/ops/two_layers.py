"""A frozen network of two layers as one operator, which also gives its gradient.

On a CPU a tile of atoms passes through a whole layer while it is in cache, and the backward pass is
written out. Elsewhere the parts below run one after the other, under autograd. They pad all
channels to whole blocks, and list their operands in the order that cpp/ops/frozen_layer.h reads.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchmlip.ops.channels import pad_channels
from torchmlip.ops.convolution import Convolution, Tables
from torchmlip.ops.exchange import Halo
from torchmlip.ops.graph import Graph, owned_species
from torchmlip.ops.library import Operator, keep_constants
from torchmlip.ops.linear import ChannelMap, add_to_scalars, pad_matrices
from torchmlip.ops.polynomial import Polynomial


class FrozenMap(nn.Module):
    """A `ChannelMap` with its matrices, and a `bias` [elements, width] on the scalars."""

    counts: Tensor
    matrices: Tensor
    strips: Tensor
    transposed_strips: Tensor
    bias: Tensor

    def __init__(self, counts: Sequence[int], matrices: Tensor, bias: Tensor | None = None) -> None:
        super().__init__()
        self.apply_to = ChannelMap(counts)
        matrices = pad_matrices(matrices).contiguous()
        keep_constants(
            self,
            counts=torch.tensor(counts),
            matrices=matrices,
            strips=torch.ops.torchmlip.pack_matrices(matrices, counts, False),
            transposed_strips=torch.ops.torchmlip.pack_matrices(matrices, counts, True),
            bias=matrices.new_zeros(0, matrices.size(3)) if bias is None else pad_channels(bias),
        )

    def forward(self, x: Tensor, species: Tensor) -> Tensor:
        y = self.apply_to(x, self.matrices, species)
        return y if self.bias.size(0) == 0 else add_to_scalars(y, self.bias[species])

    def operands(self) -> list[Tensor]:
        return [self.counts, self.strips, self.transposed_strips, self.bias]


class FrozenLayer(nn.Module):
    """A convolution, a scale for each atom, optionally a map, a polynomial, optionally a map."""

    sizes: Tensor
    coefficients: Tensor

    def __init__(
        self,
        convolution: Convolution,
        tables: Tables,
        to_factors: FrozenMap | None,
        polynomial: Polynomial,
        coefficients: Tensor,
        to_outputs: FrozenMap | None = None,
    ) -> None:
        super().__init__()
        self.convolution, self.tables, self.to_factors = convolution, tables, to_factors
        self.polynomial, self.to_outputs = polynomial, to_outputs
        self.factor_shape = [polynomial.input_width, coefficients.size(1) * coefficients.size(3)]
        sizes = [convolution.source_width, tables.intervals, to_factors is not None]
        sizes += [polynomial.input_width, polynomial.output_width, to_outputs is not None]
        keep_constants(self, sizes=torch.tensor(sizes), coefficients=coefficients)

    def forward(
        self, source: Tensor, vectors: Tensor, graph: Graph, scales: Tensor | None
    ) -> Tensor:
        species = owned_species(graph)
        x = self.convolution(source, vectors, self.tables(), graph)
        if scales is not None:
            x = x * scales[:, None, None]
        if self.to_factors is not None:
            x = self.to_factors(x, species)
        factors = x.flatten(1).unflatten(1, self.factor_shape)
        products = self.polynomial(factors, self.coefficients, species)
        if self.to_outputs is not None:
            products = self.to_outputs(products, species)
        return products

    def operands(self) -> list[Tensor]:
        convolution, polynomial = self.convolution, self.polynomial
        listed = [self.sizes, convolution.paths, convolution.coupling]
        listed += [self.tables.blocks, self.tables.pair_tables]
        if self.to_factors is not None:
            listed += self.to_factors.operands()
        listed += [polynomial.pairs, polynomial.slots, polynomial.term_slots, self.coefficients]
        if self.to_outputs is not None:
            listed += self.to_outputs.operands()
        return listed


class TwoLayers(Operator):
    """first = layer(sources), which have one row for all atoms or one for each element
    second = layer(halo(to_source(first)))
    hidden = first_readout(first's scalars) + second_readout(second)
    energy = output_weights[0] · SiLU(hidden) + output_weights[1] · hidden
    """

    output_weights: Tensor
    sources: Tensor

    def __init__(
        self,
        layers: tuple[FrozenLayer, FrozenLayer],
        to_source: FrozenMap,
        readouts: tuple[FrozenMap, FrozenMap],
        output_weights: Tensor,
        sources: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.first, self.second = layers
        self.to_source = to_source
        self.first_readout, self.second_readout = readouts
        self.halo = Halo()
        self.halo_width = self.second.convolution.source_width * to_source.matrices.size(3)
        self.element_count = len(self.first.coefficients)
        if sources is None:
            sources = torch.ones_like(self.first.tables.blocks[:, 0, 0]).view(1, -1)
        keep_constants(
            self, output_weights=pad_channels(output_weights), sources=pad_channels(sources)
        )

    def forward(
        self, vectors: Tensor, graph: Graph, scales: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The energies [owned], and their sum's gradient by `vectors` unless autograd must find it.

        `scales` [owned, 2] multiply each layer's convolution, and may depend on `vectors`.
        """
        if self.native:
            if torch.ops.torchmlip.verdict("fused", vectors) > 0:
                return self.fused(vectors, graph, scales)
        return self.reference(vectors, graph, scales), None

    def fused(self, vectors: Tensor, graph: Graph, scales: Tensor | None) -> tuple[Tensor, Tensor]:
        operands = self.first.operands() + self.to_source.operands()
        operands += self.first_readout.operands() + self.second.operands()
        operands += self.second_readout.operands()
        operands += [self.output_weights, self.sources]
        energies, gradients, by_scales = torch.ops.torchmlip.two_layers(
            vectors,
            graph.offsets,
            graph.neighbors,
            graph.species,
            scales,
            graph.energy_shares,
            operands,
            self.element_count,
            self.first.convolution.cutoff,
        )
        if scales is not None:
            through_scales = torch.autograd.grad([(scales * by_scales).sum()], [vectors])[0]
            assert through_scales is not None
            gradients = gradients.add_(through_scales)
        return energies, gradients

    def reference(self, vectors: Tensor, graph: Graph, scales: Tensor | None) -> Tensor:
        species = owned_species(graph)
        rows = self.sources if self.sources.size(0) == 1 else self.sources[graph.species]
        first = self.first(rows[:, None], vectors, graph, None if scales is None else scales[:, 0])
        sources = self.halo(self.to_source(first, species), graph)
        second = self.second(sources, vectors, graph, None if scales is None else scales[:, 1])
        hidden = self.first_readout(first[:, :1], species) + self.second_readout(second, species)
        gated, linear = self.output_weights[0], self.output_weights[1]
        return torch.nn.functional.silu(hidden[:, 0]) @ gated + hidden[:, 0] @ linear
