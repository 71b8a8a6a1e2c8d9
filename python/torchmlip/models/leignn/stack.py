"""LEIGNN's embedding, layers and readouts."""

import math

import torch
from torch import Tensor, nn

from torchmlip.layers.edge_weights import RadialWeights
from torchmlip.models.leignn.filters import FilterFunctions
from torchmlip.models.leignn.layer import Layer, State, TwoMaps, vector_map
from torchmlip.models.leignn.options import LEIGNNOptions
from torchmlip.ops.graph import Graph


class Layers(nn.Module):
    """Returns the energies, and direct forces or None."""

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

    def forward(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor | None]:
        filters = self.filters(vectors, graph)
        atoms, node = self.start(graph.structure_count)
        for index, layer in enumerate(self.layers):
            atoms, node = layer(atoms, node, vectors, filters[index], graph)
        forces: Tensor | None = None
        if self.force_head is not None:
            forces = self.force_head(atoms.vectors).squeeze(2)
        return self.energy_head(atoms.scalars).squeeze(1), forces
