"""MABNet's embedding, and its layers in a row."""

import math

import torch
from torch import Tensor, nn

from torchmlip.models.contract import Network, Output, Statistics
from torchmlip.models.mabnet.attention import affine
from torchmlip.models.mabnet.layer import Geometry, Layer, State
from torchmlip.models.mabnet.neighborhoods import (
    DenseNeighborhoods,
    Fading,
    LocalNeighborhoods,
    edge_slots,
)
from torchmlip.models.mabnet.options import MABNetOptions
from torchmlip.models.mabnet.readout import GatedReadout, ScalarReadout
from torchmlip.nn.elements import ElementTable
from torchmlip.ops.exchange import Halo
from torchmlip.ops.graph import Graph, owned_species
from torchmlip.ops.harmonics import UnitHarmonics
from torchmlip.ops.library import keep_constants
from torchmlip.ops.slots import rows_at


class Embedding(nn.Module):
    """The first scalars of the atoms and of the edges."""

    centers: Tensor

    def __init__(self, options: MABNetOptions, elements: list[str]) -> None:
        super().__init__()
        channels, count, lowest = options.channels, options.n_radial, math.exp(-options.cutoff)
        self.rate, self.sharpness = 5 / options.cutoff, (count / 2 / (1 - lowest)) ** 2
        keep_constants(self, centers=torch.linspace(lowest, 1, count, dtype=torch.float64))
        self.own, self.others = (ElementTable(elements, range(100), channels) for _ in range(2))
        self.to_atoms, self.to_edges = affine(count, channels), affine(count, channels)
        self.combine = affine(2 * channels, channels)
        self.halo = Halo()

    def basis(self, lengths: Tensor, fading: Tensor) -> Tensor:
        offsets = torch.exp(-self.rate * lengths)[..., None] - self.centers
        exponent = (-self.sharpness * offsets.square()).clamp(min=-40.0)  # subnormals are slow
        return fading * exponent.exp()

    def forward(self, lengths: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
        graph, neighbors, fading = geometry.graph, geometry.neighbors, geometry.fading
        basis = self.basis(lengths, fading)
        others = rows_at(self.others(graph.species), neighbors)
        received = (self.to_atoms(basis) * others * (fading * (lengths > 0)[..., None])).sum(1)
        scalars = self.combine(torch.cat([self.own(owned_species(graph)), received], 1))
        ends = scalars[:, None] + rows_at(self.halo(scalars, graph), neighbors)
        return scalars, ends * self.to_edges(basis)


class Stack(Network):
    def __init__(self, options: MABNetOptions, statistics: Statistics) -> None:
        super().__init__(halo_width=8 * options.channels)
        self.options, self.cutoff = options, options.cutoff
        self.fading, self.harmonics = Fading(options, options.cutoff), UnitHarmonics(options.lmax)
        self.neighborhoods: DenseNeighborhoods | LocalNeighborhoods = (
            LocalNeighborhoods(options, statistics.elements)
            if options.attention == "local"
            else DenseNeighborhoods(options)
        )
        self.embedding = Embedding(options, statistics.elements)
        self.layers = nn.ModuleList(Layer(options, index) for index in range(options.layers))
        self.norm = nn.LayerNorm(options.channels, dtype=torch.float64)
        self.readout = GatedReadout(options) if options.equivariant else ScalarReadout(options)

    def forward(self, vectors: Tensor, graph: Graph) -> Output:
        sizes = self.neighborhoods.sizes(vectors, graph)
        slots = edge_slots(vectors, graph, self.cutoff, sizes)
        fading, harmonics = self.fading(slots.lengths)[..., None], self.harmonics(slots.units)
        geometry = Geometry(
            graph, slots.neighbors, fading, harmonics, self.neighborhoods(slots, graph, sizes)
        )
        scalars, edges = self.embedding(slots.lengths, geometry)
        tensors = scalars.new_zeros([scalars.size(0), harmonics.size(2) - 1, scalars.size(1)])
        state = State(scalars, tensors, edges)
        for layer in self.layers:
            state = layer(state, geometry)
        return Output(self.readout(self.norm(state.scalars), state.tensors).flatten())

    def readout_weights(self) -> list[Tensor]:
        return [self.readout.last.weight]
