"""All that a model needs to run on many ranks. In a single process both are the identity."""

import torch
from torch import Tensor

from torchmlip.ops.graph import Graph
from torchmlip.ops.library import Operator


class Halo(Operator):
    """Extends the owned atoms' rows by the ghosts'. Its gradient sums ghosts into their owners."""

    def forward(self, rows: Tensor, graph: Graph) -> Tensor:
        if self.native:
            return torch.ops.torchmlip.halo(rows, graph.species.size(0))
        else:
            if rows.size(0) != graph.species.size(0):
                raise ValueError("A portable model cannot fill ghosts.")
            return rows


class AllReduce(Operator):
    """The sum over ranks, in float64. Its gradient is a sum over ranks too."""

    def forward(self, values: Tensor) -> Tensor:
        if self.native:
            return torch.ops.torchmlip.all_reduce(values)
        else:
            return values
