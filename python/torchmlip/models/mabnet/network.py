"""MABNet's embedding, layers and readout."""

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
from torchmlip.nn.elements import ElementTable
from torchmlip.ops.activation import Activation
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

    def forward(self, lengths: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
        graph, neighbors, fading = geometry.graph, geometry.neighbors, geometry.fading
        exponent = (
            -self.sharpness * (torch.exp(-self.rate * lengths)[..., None] - self.centers).square()
        )
        basis = fading * exponent.clamp(min=-40.0).exp()  # subnormal numbers are slow
        others = rows_at(self.others(graph.species), neighbors)
        received = (self.to_atoms(basis) * others * (fading * (lengths > 0)[..., None])).sum(1)
        scalars = self.combine(torch.cat([self.own(owned_species(graph)), received], 1))
        ends = scalars[:, None] + rows_at(self.halo(scalars, graph), neighbors)
        return scalars, ends * self.to_edges(basis)


class GatedBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int, norm_eps: float) -> None:
        super().__init__()
        self.norm_eps = max(norm_eps, 1e-20)  # a bare root has no slope at zero
        self.to_norms, self.to_tensors = (
            affine(inputs, inputs, False),
            affine(inputs, outputs, False),
        )
        self.on_scalars = nn.Sequential(
            affine(2 * inputs, inputs), Activation(), affine(inputs, 2 * outputs)
        )

    def forward(self, scalars: Tensor, tensors: Tensor) -> tuple[Tensor, Tensor]:
        norms = (self.to_norms(tensors).square().sum(1) + self.norm_eps).sqrt()
        both = self.on_scalars(torch.cat([scalars, norms], 1))
        scalars, gates = both.split(both.size(1) // 2, 1)
        return scalars, gates[:, None] * self.to_tensors(tensors)


class GatedReadout(nn.Module):
    def __init__(self, options: MABNetOptions) -> None:
        super().__init__()
        self.first = GatedBlock(options.channels, options.channels // 2, options.norm_eps)
        self.activation = Activation()
        self.second = GatedBlock(options.channels // 2, 1, options.norm_eps)

    def forward(self, scalars: Tensor, tensors: Tensor) -> Tensor:
        scalars, tensors = self.first(scalars, tensors)
        return self.second(self.activation(scalars), tensors)[0]


class ScalarReadout(nn.Module):
    def __init__(self, options: MABNetOptions) -> None:
        super().__init__()
        half = options.channels // 2
        self.layers = nn.Sequential(affine(options.channels, half), Activation(), affine(half, 1))

    def forward(self, scalars: Tensor, tensors: Tensor) -> Tensor:
        return self.layers(scalars)


class MABNet(Network):
    def __init__(self, options: MABNetOptions, statistics: Statistics) -> None:
        super().__init__(halo_width=8 * options.channels)
        self.cutoff = options.cutoff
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
        fading, harmonics = (
            self.fading(slots.lengths)[..., None],
            self.harmonics(slots.units)[..., 1:],
        )
        geometry = Geometry(
            graph, slots.neighbors, fading, harmonics, self.neighborhoods(slots, graph, sizes)
        )
        scalars, edges = self.embedding(slots.lengths, geometry)
        tensors = scalars.new_zeros([scalars.size(0), harmonics.size(2), scalars.size(1)])
        state = State(scalars, tensors, edges)
        for layer in self.layers:
            state = layer(state, geometry)
        return Output(self.readout(self.norm(state.scalars), state.tensors).flatten())

    def readout_weights(self) -> list[Tensor]:
        last = "second.on_scalars" if isinstance(self.readout, GatedReadout) else "layers"
        return [self.readout.get_parameter(f"{last}.2.weight")]
