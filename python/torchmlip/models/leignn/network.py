"""LEIGNN's layers and readouts, and what surrounds them: the neighbour cap and the mean force."""

import math

import torch
from torch import Tensor, nn

from torchmlip.models.contract import Network, Output, Statistics
from torchmlip.models.leignn.filters import FilterFunctions
from torchmlip.models.leignn.fusing import fuse
from torchmlip.models.leignn.layer import Layer, State, StructureMeans, TwoMaps, vector_map
from torchmlip.models.leignn.options import LEIGNNOptions
from torchmlip.nn.edge_weights import RadialTables, RadialWeights
from torchmlip.nn.freezing import Freezable, FreezeTarget, freeze_children_
from torchmlip.ops.graph import Graph, nearest_edges, with_edges


class Layers(Freezable):
    """Returns the energies, direct forces or None, and no edge gradients."""

    def __init__(self, options: LEIGNNOptions, element_count: int) -> None:
        super().__init__()
        self.options, channels = options, options.channels
        rows = torch.empty(element_count, channels, dtype=torch.float64)
        self.embedding = nn.Parameter(rows.uniform_(-math.sqrt(3), math.sqrt(3)))
        self.node = nn.Parameter(torch.randn_like(rows[0])) if options.global_node else None
        functions = FilterFunctions(options)
        self.filters = RadialWeights(
            functions, element_count, options.cutoff, by_pair=False, detail=functions.basis.width
        )
        self.layers = nn.ModuleList(Layer(options, index) for index in range(options.layers))
        self.energy_head = TwoMaps(channels, channels // 2, 1)
        self.force_head = None if options.conservative else vector_map(channels, 1)

    def start(self, structure_count: int) -> tuple[State, State]:
        """The states of the elements and of the structures' global nodes."""
        elements, channels = self.embedding.shape
        zeros = self.embedding.new_zeros([1, 3, channels])
        scalars = zeros[0, 0]
        if self.node is not None:
            scalars = self.node
        node = State(scalars.expand(structure_count, -1), zeros.expand(structure_count, -1, -1))
        return State(self.embedding, zeros.expand(elements, -1, -1)), node

    def forward(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor | None, Tensor | None]:
        filters = self.filters(vectors, graph)
        atoms, node = self.start(graph.structure_count)
        for index, layer in enumerate(self.layers):
            atoms, node = layer(atoms, node, vectors, filters[index], graph)
        forces: Tensor | None = None
        if self.force_head is not None:
            forces = self.force_head(atoms.vectors).squeeze(2)
        return self.energy_head(atoms.scalars).squeeze(1), forces, None

    def frozen(self, target: FreezeTarget) -> nn.Module:
        freeze_children_(self, target)
        filters: nn.Module = self.filters
        return fuse(self, filters, self.options) if isinstance(filters, RadialTables) else self


class LEIGNN(Network):
    def __init__(self, options: LEIGNNOptions, statistics: Statistics) -> None:
        super().__init__(5 * options.channels)
        self.max_neighbors = options.max_neighbors or 0
        self.body = Layers(options, len(statistics.elements))
        self.means = StructureMeans()

    def forward(self, vectors: Tensor, graph: Graph) -> Output:
        kept = nearest_edges(vectors, graph, self.max_neighbors) if self.max_neighbors else None
        if kept is None:
            energies, forces, gradients = self.body(vectors, graph)
        else:
            energies, forces, gradients = self.body(vectors[kept], with_edges(graph, kept))
            if gradients is not None:
                gradients = torch.zeros_like(vectors).index_copy_(0, kept, gradients)
        if forces is not None:  # else the centre of mass would accelerate
            forces = forces - self.means(forces, graph).index_select(0, graph.structures)
        return Output(energies, forces, gradients)
