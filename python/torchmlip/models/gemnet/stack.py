"""GemNet's embedding, blocks and heads."""

import math

from torch import Tensor, nn

from torchmlip.layers.elements import ElementTable
from torchmlip.models.contract import Network, Output, Statistics
from torchmlip.models.gemnet.block import AtomSum, Block, EdgeEmbedding
from torchmlip.models.gemnet.geometry import EdgeExchange, GeometryBuilder
from torchmlip.models.gemnet.options import GemNetOptions
from torchmlip.models.gemnet.pieces import Map, Scale, deep_stack
from torchmlip.ops.graph import Graph, sum_by_index

TYPICAL_SLOTS = 32


class Head(nn.Module):
    """Returns each atom's energy [owned, 1], and each edge's direct force [edges, 1] or nothing."""

    def __init__(self, options: GemNetOptions) -> None:
        super().__init__()
        self.sum, self.energy = AtomSum(options), Map(options.channels, 1)
        self.force_scale = Scale(options) if options.direct_forces else None
        self.force = None
        if options.direct_forces:  # without biases, so that it is zero at the cutoff
            self.force = nn.Sequential(
                deep_stack(options.channels, False), Map(options.channels, 1)
            )

    def forward(self, messages: Tensor, basis: Tensor, graph: Graph) -> list[Tensor]:
        hidden, filtered = self.sum(messages, basis, graph)
        if self.force is not None and self.force_scale is not None:
            return [self.energy(hidden), self.force(self.force_scale(filtered, messages))]
        return [self.energy(hidden)]


class Stack(Network):
    def __init__(self, options: GemNetOptions, statistics: Statistics) -> None:
        super().__init__(TYPICAL_SLOTS * (options.triplet_channels or options.channels // 2))
        self.is_fitted, self.is_coupled = options.scaling == "fitted", options.coupled
        self.geometry = GeometryBuilder(options)
        self.elements = ElementTable(statistics.elements, range(1, 94), options.channels)
        nn.init.uniform_(self.elements.weight, -math.sqrt(3), math.sqrt(3))
        self.embedding = EdgeEmbedding(options, options.n_radial)
        self.head_basis, atom_basis = (
            Map(options.n_radial, options.basis_channels) for _ in range(2)
        )
        self.atom_basis = atom_basis if options.atom_update else None
        self.first_head = Head(options)
        self.blocks = nn.ModuleList(Block(options) for _ in range(options.layers))
        self.heads = nn.ModuleList(Head(options) for _ in range(options.layers))
        self.exchange = EdgeExchange()

    def calibrate_(self, vectors: Tensor, graph: Graph) -> None:
        scales = [module for module in self.modules() if isinstance(module, Scale)]
        for scale in scales:
            scale.is_fitting = self.is_fitted
        self(vectors, graph)
        for scale in scales:
            scale.is_fitting = False

    def forward(self, vectors: Tensor, graph: Graph) -> Output:
        geometry = self.geometry(vectors, graph)
        edges, owned = geometry.edges, graph.structures.size(0)
        atoms = self.elements(graph.species)
        messages, atoms = self.embedding(atoms, geometry.basis, edges.graph), atoms[:owned]
        head_basis = atom_basis = self.head_basis(geometry.basis)
        if self.atom_basis is not None:
            atom_basis = self.atom_basis(geometry.basis)
        totals = self.first_head(messages, head_basis, edges.graph)
        for block, head in zip(self.blocks, self.heads):  # noqa: B905 (TorchScript)
            atoms, messages = block(atoms, messages, atom_basis, geometry)
            for index, share in enumerate(head(messages, head_basis, edges.graph)):
                totals[index] = totals[index] + share
        if len(totals) == 1:
            return Output(totals[0].flatten())
        along = totals[1]
        if self.is_coupled:
            along = 0.5 * (along + self.exchange.of_reverses(along, edges))
        forces = sum_by_index(-along * edges.units, edges.graph.centers, owned)
        return Output(totals[0].flatten(), forces)

    def descriptor_modules(self) -> list[nn.Module]:
        return [head.get_submodule("sum") for head in (self.first_head, *self.heads)]

    def readout_weights(self) -> list[Tensor]:
        return [head.energy.weight for head in (self.first_head, *self.heads)]

    def decayed_weights(self) -> list[Tensor]:
        spared = ("elements.weight", "frequencies", "bias")
        return [weight for name, weight in self.named_parameters() if not name.endswith(spared)]
