"""MABNet's embedding, and its layers in a row."""

import math

import torch
from torch import Tensor, nn

from torchmlip.layers.elements import ElementTable
from torchmlip.models.contract import Network, Output, Statistics
from torchmlip.models.mabnet.attention import affine
from torchmlip.models.mabnet.layer import Geometry, Layer, State
from torchmlip.models.mabnet.neighborhoods import (
    DenseNeighborhoods,
    Fading,
    LocalNeighborhoods,
    Neighborhoods,
    edge_slots,
    listed,
)
from torchmlip.models.mabnet.options import MABNetOptions
from torchmlip.models.mabnet.readout import GatedReadout, ScalarReadout
from torchmlip.ops.exchange import Halo
from torchmlip.ops.graph import Graph, owned_species, sum_by_index
from torchmlip.ops.harmonics import UnitHarmonics
from torchmlip.ops.library import keep_constants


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
        graph, (_, centers, neighbors, _, fading) = geometry.graph, geometry.edges
        basis, own = self.basis(lengths, fading), self.own(owned_species(graph))
        others = self.others(graph.species).index_select(0, neighbors)
        received = self.to_atoms(basis) * others * (fading * (lengths > 0)[:, None])
        scalars = self.combine(torch.cat([own, sum_by_index(received, centers, own.size(0))], 1))
        ends = scalars.index_select(0, centers) + self.halo(scalars, graph).index_select(
            0, neighbors
        )
        return scalars, ends * self.to_edges(basis)


class Stack(Network):
    def __init__(self, options: MABNetOptions, statistics: Statistics) -> None:
        super().__init__(halo_width=8 * options.channels)
        self.options, self.cutoff = options, options.cutoff
        self.is_pairwise = options.body_order == 2
        self.fading, self.harmonics = Fading(options, options.cutoff), UnitHarmonics(options.l_max)
        self.neighborhoods: DenseNeighborhoods | LocalNeighborhoods = (
            LocalNeighborhoods(options, statistics.elements)
            if options.attention == "local"
            else DenseNeighborhoods(options)
        )
        self.embedding = Embedding(options, statistics.elements)
        self.layers = nn.ModuleList(Layer(options, index) for index in range(options.layers))
        self.norm = nn.LayerNorm(options.channels, dtype=torch.float64)
        self.readout = GatedReadout(options) if options.equivariant else ScalarReadout(options)

    def geometry(self, vectors: Tensor, graph: Graph) -> tuple[Geometry, Tensor]:
        """With the edges' lengths."""
        sizes = self.neighborhoods.sizes(vectors, graph)
        slots, keeps_all = edge_slots(vectors, graph, self.cutoff, sizes), sizes is not None
        edges = listed(slots.neighbors, self.fading(slots.lengths), keeps_all)
        atoms, bond_edges, bonds = self.neighborhoods(slots, graph, sizes)
        partners = listed(atoms.rows, atoms.weights, keeps_all)
        if self.is_pairwise:
            partners = listed(slots.neighbors[:, :1], torch.ones_like(slots.lengths[:, :1]), True)
        # An unused bond may name an edge that is not listed. Any other serves in its place.
        bond_edges = torch.searchsorted(edges.places, bond_edges.contiguous())
        found = Neighborhoods(atoms, bond_edges.clamp(max=edges.places.size(0) - 1), bonds)
        harmonics = self.harmonics(slots.units.flatten(0, 1).index_select(0, edges.places))
        lengths = slots.lengths.flatten().index_select(0, edges.places)
        return Geometry(graph, edges, harmonics, partners, found), lengths

    def forward(self, vectors: Tensor, graph: Graph) -> Output:
        geometry, lengths = self.geometry(vectors, graph)
        scalars, edges = self.embedding(lengths, geometry)
        components = geometry.harmonics.size(1) - 1
        tensors = scalars.new_zeros([scalars.size(0), components, scalars.size(1)])
        state = State(scalars, tensors, edges)
        for layer in self.layers:
            state = layer(state, geometry)
        return Output(self.readout(self.norm(state.scalars), state.tensors).flatten())

    def descriptor_modules(self) -> list[nn.Module]:
        return list(self.layers)

    def readout_weights(self) -> list[Tensor]:
        return [self.readout.last.weight]
