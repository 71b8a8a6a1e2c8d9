"""Random inputs for the kernels that sum over edges."""

import copy

import torch
from torchmlip.ops.channels import to_weight_blocks
from torchmlip.ops.convolution import EdgeWeights
from torchmlip.ops.graph import make_graph

from support.derivatives import assert_all_close, derivatives, reference_of

CUTOFF = 4.0
PAIR_TABLES = torch.tensor([[0, 1], [2, 1]])


class EdgeProblem:
    """A random graph with two ghosts, in which atom a has edge_counts[a] edges."""

    def __init__(self, module, edge_counts, channels, intervals=0):
        torch.manual_seed(0)
        owned, edges = len(edge_counts), sum(edge_counts)
        centers = torch.repeat_interleave(torch.tensor(edge_counts, dtype=torch.long))
        species, neighbors = torch.randint(2, [owned + 2]), torch.randint(owned + 2, [edges])
        self.graph = make_graph(species, centers, neighbors, torch.zeros(owned).long(), 1)
        self.module, self.intervals = module, intervals
        self.joint = (0.0, 0)
        directions = torch.nn.functional.normalize(torch.randn(edges, 3).double(), dim=1)
        rows = 3 * (intervals + 5) if intervals else edges
        self.inputs = [
            torch.randn(owned + 2, module.source_width, channels).double(),
            directions * (0.8 + CUTOFF * torch.rand(edges, 1)),  # some lie beyond the cutoff
            torch.randn(rows, len(module.paths), channels).double(),
        ]

    def function(self, reference=False):
        module = reference_of(self.module) if reference else copy.deepcopy(self.module)

        def convolve(source, vectors, weights):
            tables = PAIR_TABLES if self.intervals else None
            blocks = EdgeWeights(to_weight_blocks(weights), tables, self.intervals, *self.joint)
            return module.to(source.dtype)(source, vectors, blocks, self.graph)

        return convolve

    def assert_equals_reference(self, dtype=torch.float64):
        inputs = [tensor.to(dtype) for tensor in self.inputs]
        expected = derivatives(
            self.function(reference=True), [tensor.double() for tensor in inputs]
        )
        assert_all_close(derivatives(self.function(), inputs), expected)
