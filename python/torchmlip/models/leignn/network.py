"""What surrounds LEIGNN's layers: the neighbour cap and the mean force."""

from torch import Tensor, nn

from torchmlip.layers.freezing import FreezeTarget
from torchmlip.models.contract import Network, Output, Statistics
from torchmlip.models.leignn.layer import StructureMeans
from torchmlip.models.leignn.options import LEIGNNOptions
from torchmlip.models.leignn.planning import Planner
from torchmlip.models.leignn.stack import Layers
from torchmlip.ops.graph import NEIGHBOR_TIE, Graph, nearest_edges, with_edges
from torchmlip.plan.steps import Plan


class LEIGNN(Network):
    def __init__(self, options: LEIGNNOptions, statistics: Statistics) -> None:
        super().__init__(5 * options.channels)
        self.max_neighbors = options.max_neighbors or 0
        self.body = Layers(options, len(statistics.elements))
        self.means = StructureMeans()

    def forward(self, vectors: Tensor, graph: Graph) -> Output:
        kept = nearest_edges(vectors, graph, self.max_neighbors) if self.max_neighbors else None
        if kept is not None:
            vectors, graph = vectors[kept], with_edges(graph, kept)
        energies, forces = self.body(vectors, graph)
        if forces is not None:  # else the centre of mass would accelerate
            forces = forces - self.means(forces, graph).index_select(0, graph.structures)
        return Output(energies, forces)

    def descriptor_modules(self) -> list[nn.Module]:
        return list(self.body.layers)

    def readout_weights(self) -> list[Tensor]:
        return [self.get_parameter("body.energy_head.second.weight")]

    def add_steps(self, plan: Plan, target: FreezeTarget) -> bool:
        filters = self.body.filters.formulas(plan, target)
        if filters is None:
            return False
        if self.max_neighbors:
            plan.add("neighbor_cap", count=self.max_neighbors, tie=NEIGHBOR_TIE)
        Planner(plan, self.body).add_network(filters)
        return True
