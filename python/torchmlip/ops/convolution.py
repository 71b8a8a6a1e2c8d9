"""The fused convolution: gather, weight, couple with the harmonics and sum into the centre."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmlip.ops.channels import from_blocks, pad_channels
from torchmlip.ops.graph import Graph, sum_by_index
from torchmlip.ops.harmonics import harmonics
from torchmlip.ops.library import Operator, keep_constants
from torchmlip.ops.spline import spline_taps


class Path(NamedTuple):
    """Paths with the same first output component are added; others stay apart."""

    source_first: int
    output_first: int
    coupling: Tensor  # [source components, 2 l2 + 1, output components]


class EdgeWeights(NamedTuple):
    """A weight for each path, edge and channel.

    Without `pair_tables` there is a row for each edge. With it the rows are spline tables in the
    edge's length, `intervals + 5` rows each, and nothing of the size edges × channels exists.
    """

    blocks: Tensor  # [paths, channel blocks, rows, 16], from `to_blocks`
    pair_tables: Tensor | None = None  # [elements, elements], the table by centre and neighbour
    intervals: int = 0


class Convolution(Operator):
    """out[a, k, c] = Σ weight[c] · coupling[i, j, k] · source[neighbour, i, c] · Y_j

    The sum runs over the edges of atom a, the paths, i and j.
    """

    paths: Tensor
    coupling: Tensor

    def __init__(self, paths: Sequence[Path], cutoff: float) -> None:
        super().__init__()
        self.cutoff = cutoff
        widths = [max(path.coupling.size(axis) for path in paths) for axis in range(3)]
        coupling = torch.zeros(len(paths), *widths, dtype=torch.float64)
        rows = []
        for padded, path in zip(coupling, paths, strict=True):
            source, edge, output = path.coupling.shape
            padded[:source, :edge, :output] = path.coupling
            rows.append([path.source_first, source, edge // 2, path.output_first, output])
        keep_constants(self, paths=torch.tensor(rows), coupling=coupling)

    def forward(
        self, source: Tensor, vectors: Tensor, weights: EdgeWeights, graph: Graph
    ) -> Tensor:
        """[owned, output components, channels].

        `source` is [atoms, components, channels], or has one row that all atoms share.
        """
        padded = pad_channels(source)
        output = self.convolve(padded, vectors, weights, graph)
        return output if padded.size(2) == source.size(2) else output[:, :, : source.size(2)]

    def convolve(
        self, source: Tensor, vectors: Tensor, weights: EdgeWeights, graph: Graph
    ) -> Tensor:
        if self.native:
            if source.is_cpu:
                return torch.ops.torchmlip.convolution(
                    source,
                    vectors,
                    weights.blocks,
                    graph.offsets,
                    graph.neighbors,
                    graph.species,
                    self.paths,
                    self.coupling,
                    weights.pair_tables,
                    weights.intervals,
                    self.cutoff,
                )
        return self.twin(source, vectors, weights, graph)

    def twin(self, source: Tensor, vectors: Tensor, weights: EdgeWeights, graph: Graph) -> Tensor:
        paths: list[list[int]] = self.paths.tolist()
        lengths = torch.linalg.vector_norm(vectors, dim=1)
        angular = harmonics(vectors / lengths[:, None], self.coupling.size(2) // 2)
        by_edge = self.weights_by_edge(lengths, weights, graph)
        gathered = source.expand(graph.species.size(0), -1, -1)[graph.neighbors]
        output_width = max([path[3] + path[4] for path in paths])
        owned = graph.structures.size(0)
        output = source.new_zeros([owned, output_width, source.size(2)])
        for index, path in enumerate(paths):
            source_first, source_width, degree, output_first, width = path
            coupling = self.coupling[index, :source_width, : 2 * degree + 1, :width]
            of_degree = angular[:, degree * degree : (degree + 1) * (degree + 1)]
            matrices = torch.einsum("ijk,ej->eki", coupling, of_degree)
            weighted = gathered.narrow(1, source_first, source_width) * by_edge[index][:, None]
            summed = sum_by_index(matrices @ weighted, graph.centers, owned)
            margins = [0, 0, output_first, output_width - output_first - width]
            output = output + torch.nn.functional.pad(summed, margins)
        return output

    def weights_by_edge(self, lengths: Tensor, weights: EdgeWeights, graph: Graph) -> Tensor:
        """[paths, edges, channels]"""
        table = from_blocks(weights.blocks)
        pair_tables = weights.pair_tables
        if pair_tables is None:
            return table
        rows, taps = spline_taps(lengths, weights.intervals, self.cutoff)
        tables = pair_tables[graph.species[graph.centers], graph.species[graph.neighbors]]
        rows = rows + tables[:, None] * (weights.intervals + 5)
        total = table[:, rows[:, 0]] * taps[:, :1]
        for tap in range(1, 6):
            total = total + table[:, rows[:, tap]] * taps[:, tap, None]
        return total
