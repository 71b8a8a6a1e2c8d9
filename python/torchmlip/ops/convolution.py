"""The fused convolution: gather, weight, couple with the harmonics and sum into the centre."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.ops.channels import from_weight_blocks, pad_channels
from torchmlip.ops.first_use import deviation, pattern
from torchmlip.ops.graph import Graph, make_graph, sum_by_index
from torchmlip.ops.harmonics import harmonics
from torchmlip.ops.library import Operator, keep_constants
from torchmlip.ops.linear import ChannelMap
from torchmlip.ops.spline import spline_taps


class Path(NamedTuple):
    """Paths with the same first output component are added; others stay apart."""

    source_first: int
    output_first: int
    coupling: Tensor  # [source components, 2 l2 + 1, output components]
    output_stride: int = 1  # from one of its output components to the next


def paths_kept_apart(couplings: Sequence[Tensor]) -> tuple[list[Path], list[int]]:
    """Paths whose outputs lie as `ChannelMap` reads them, and how many end in each degree."""
    ends = [coupling.size(2) // 2 for coupling in couplings]
    reader = ChannelMap([ends.count(degree) for degree in range(max(ends) + 1)])
    paths = []
    for index, (coupling, end) in enumerate(zip(couplings, ends, strict=True)):
        first, stride = reader.place(end, ends[:index].count(end))
        paths.append(Path((coupling.size(0) // 2) ** 2, first, coupling, stride))
    return paths, reader.counts


class EdgeWeights(NamedTuple):
    """A weight for each path, edge and channel.

    Without `pair_tables` there is a row for each edge. With it the rows are spline tables in the
    edge's length, `intervals + 5` rows each, and nothing of the size edges × channels exists.
    """

    blocks: Tensor  # [channel blocks, rows, paths, 16], from `to_weight_blocks`
    pair_tables: Tensor | None = None  # [elements, elements], the table by centre and neighbour
    intervals: int = 0
    joint: float = 0.0  # these two are those of `spline_taps`
    intervals_before: int = 0


class Tables(nn.Module):
    """Holds tabulated `EdgeWeights` in a frozen model."""

    blocks: Tensor
    pair_tables: Tensor

    def __init__(self, weights: EdgeWeights) -> None:
        super().__init__()
        assert weights.pair_tables is not None
        keep_constants(self, blocks=weights.blocks.detach(), pair_tables=weights.pair_tables)
        self.intervals, self.joint, self.intervals_before = weights[2:]

    def forward(self) -> EdgeWeights:
        return EdgeWeights(
            self.blocks, self.pair_tables, self.intervals, self.joint, self.intervals_before
        )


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
            outputs = [path.output_first, output, path.output_stride]
            rows.append([path.source_first, source, edge // 2, *outputs])
        self.source_width = max(row[0] + row[1] for row in rows)
        self.name = f"convolution of {len(paths)} paths"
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
            if torch.ops.torchmlip.kernel_status(self.name, source) < 0:
                torch.ops.torchmlip.report_deviation(
                    self.name, source, self.deviation_from_reference(source)
                )
            if torch.ops.torchmlip.kernel_status(self.name, source) > 0:
                return self.kernel(source, vectors, weights, graph)
        return self.reference(source, vectors, weights, graph)

    def kernel(self, source: Tensor, vectors: Tensor, weights: EdgeWeights, graph: Graph) -> Tensor:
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
            weights.joint,
            weights.intervals_before,
        )

    def deviation_from_reference(self, like: Tensor) -> float:
        """On a small graph, with weights by edge and by table."""
        was_enabled = torch.is_grad_enabled()
        torch.set_grad_enabled(True)
        edges = torch.arange(52, device=like.device)
        graph = make_graph(edges[:3] % 2, edges // 40, edges % 3, edges[:2] * 0, 1)
        source = pattern([3, like.size(1), like.size(2)], like).requires_grad_()
        vectors = (pattern([52, 3], like) * (0.6 * self.cutoff)).requires_grad_()
        blocks = pattern([like.size(2) // 16, 52, self.paths.size(0), 16], like).requires_grad_()
        found: list[Tensor] = []
        for weights in [EdgeWeights(blocks), self.trial_tables(blocks, edges[:4].view(2, 2))]:
            fast = self.kernel(source, vectors, weights, graph)
            plain = self.reference(source, vectors, weights, graph)
            found.append(deviation(fast, plain, [source, vectors, blocks]))
        torch.set_grad_enabled(was_enabled)
        return float(torch.stack(found).max())

    def trial_tables(self, blocks: Tensor, pair_tables: Tensor) -> EdgeWeights:
        return EdgeWeights(blocks, pair_tables, 8, 0.6 * self.cutoff, 2)

    def reference(
        self, source: Tensor, vectors: Tensor, weights: EdgeWeights, graph: Graph
    ) -> Tensor:
        paths: list[list[int]] = self.paths.tolist()
        lengths = torch.linalg.vector_norm(vectors, dim=1)
        angular = harmonics(vectors / lengths[:, None], self.coupling.size(2) // 2)
        by_edge = self.weights_by_edge(lengths, weights, graph)
        gathered = source.expand(graph.species.size(0), -1, -1)[graph.neighbors]
        output_width = max([path[3] + (path[4] - 1) * path[5] + 1 for path in paths])
        owned = graph.structures.size(0)
        output = source.new_zeros([owned, output_width, source.size(2)])
        for index, path in enumerate(paths):
            source_first, source_width, degree, output_first, width, stride = path
            coupling = self.coupling[index, :source_width, : 2 * degree + 1, :width]
            of_degree = angular[:, degree * degree : (degree + 1) * (degree + 1)]
            matrices = torch.einsum("ijk,ej->eki", coupling, of_degree)
            weighted = gathered.narrow(1, source_first, source_width) * by_edge[:, index, None]
            summed = sum_by_index(matrices @ weighted, graph.centers, owned)
            places = output_first + stride * torch.arange(width, device=source.device)
            output = output.index_add(1, places, summed)
        return output

    def weights_by_edge(self, lengths: Tensor, weights: EdgeWeights, graph: Graph) -> Tensor:
        """[edges, paths, channels]"""
        table = from_weight_blocks(weights.blocks)
        pair_tables = weights.pair_tables
        if pair_tables is None:
            return table
        rows, taps = spline_taps(
            lengths, weights.intervals, self.cutoff, weights.joint, weights.intervals_before
        )
        tables = pair_tables[graph.species[graph.centers], graph.species[graph.neighbors]]
        rows = rows + tables[:, None] * (weights.intervals + 5)
        total = table[rows[:, 0]] * taps[:, 0, None, None]
        for tap in range(1, 6):
            total = total + table[rows[:, tap]] * taps[:, tap, None, None]
        return total
