"""What surrounds LEIGNN's layers: the neighbour cap and the mean force."""

import torch
from torch import Tensor, nn

from torchmlip.models.contract import Network, Output, Statistics
from torchmlip.models.leignn.fusing import fuse
from torchmlip.models.leignn.layer import StructureMeans
from torchmlip.models.leignn.options import LEIGNNOptions
from torchmlip.models.leignn.stack import Layers
from torchmlip.nn.edge_weights import RadialTables
from torchmlip.nn.freezing import FreezeTarget, freeze_children_
from torchmlip.ops.graph import Graph, nearest_edges, with_edges


class LEIGNN(Network):
    def __init__(self, options: LEIGNNOptions, statistics: Statistics) -> None:
        super().__init__(5 * options.channels)
        self.max_neighbors = options.max_neighbors or 0
        self.body: nn.Module = Layers(options, len(statistics.elements))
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

    def readout_weights(self) -> list[Tensor]:
        return [self.get_parameter("body.energy_head.second.weight")]

    def frozen(self, target: FreezeTarget) -> nn.Module:
        freeze_children_(self, target)
        body = self.body
        if isinstance(body, Layers) and isinstance(body.filters, RadialTables):
            self.body = fuse(body, body.filters)
        return self
