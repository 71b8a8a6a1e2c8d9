"""Convolution weights that are functions of an edge's length and its two elements."""

import logging

import torch
from torch import Tensor, nn

from torchmlip.nn.freezing import Freezable, FreezeTarget
from torchmlip.ops.channels import to_blocks
from torchmlip.ops.convolution import EdgeWeights
from torchmlip.ops.graph import Graph
from torchmlip.ops.library import keep_constants
from torchmlip.ops.spline import interpolation, spline_basis

logger = logging.getLogger(__name__)

TRAINING_SPACING = 0.05  # Å between knots
FROZEN_INTERVALS = (48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
MOST_TABLE_NUMBERS = 2**27  # tables grow with the square of the element count


class RadialWeights(Freezable):
    """Evaluates `functions` for the convolutions of a model: on each edge, or through tables.

    `functions(lengths, pairs)` takes two tensors that broadcast to a shape S, the pairs being
    centre × element count + neighbour, and returns a [*S, paths, channels] tensor for each
    convolution. Set `smooth` if they all vanish at the cutoff, with two derivatives: only then can
    tables stand in for them.

    In training mode the tables are fitted anew at each step, where that is cheaper. The networks
    then see a few dozen lengths instead of every edge, and need no second derivative.
    """

    def __init__(self, functions: nn.Module, element_count: int, cutoff: float, smooth: bool):
        super().__init__()
        self.functions = functions
        self.element_count = element_count
        self.cutoff = cutoff
        self.smooth = smooth

    def forward(self, vectors: Tensor, graph: Graph) -> list[EdgeWeights]:
        if not torch.jit.is_scripting():
            if self.training and self.smooth:
                intervals = max(32, round(self.cutoff / TRAINING_SPACING))
                if self.element_count**2 * intervals <= 4 * len(vectors):
                    pairs = torch.arange(self.element_count**2, device=vectors.device)
                    by_pair = pairs.view(self.element_count, -1)
                    tables = self.tables(pairs, intervals)
                    return [EdgeWeights(to_blocks(table), by_pair, intervals) for table in tables]
        lengths = torch.linalg.vector_norm(vectors, dim=1)
        pairs = graph.species[graph.centers] * self.element_count + graph.species[graph.neighbors]
        return [EdgeWeights(to_blocks(w.transpose(0, 1))) for w in self.functions(lengths, pairs)]

    def tables(self, pairs: Tensor, intervals: int) -> list[Tensor]:
        """[paths, pairs × rows, channels] for each convolution."""
        like = next(self.functions.parameters())
        samples, matrix = (tensor.to(like) for tensor in interpolation(intervals, self.cutoff))
        fitted = [
            torch.tensordot(matrix, on_grid, 1)
            for on_grid in self.functions(samples[:, None], pairs[None])
        ]
        return [table.transpose(0, 2).flatten(1, 2) for table in fitted]

    def table_error(
        self, tables: list[Tensor], pairs: Tensor, intervals: int, shortest: float
    ) -> float:
        """The largest relative error halfway between knots, where it peaks."""
        lengths = (torch.arange(intervals).double() + 0.5) * (self.cutoff / intervals)
        lengths = lengths[lengths >= min(shortest, self.cutoff / 2)]
        basis = spline_basis(lengths, intervals, self.cutoff)
        errors = []
        for table, exact in zip(tables, self.functions(lengths[:, None], pairs[None]), strict=True):
            spline = (basis @ table.unflatten(1, (-1, intervals + 5))).transpose(0, 2)
            errors.append(float((spline - exact).abs().max() / exact.abs().max().clamp(min=1e-30)))
        return max(errors)

    def frozen(self, target: FreezeTarget) -> nn.Module:
        if not self.smooth:
            return self
        kept = torch.tensor(target.species)
        pairs = (kept[:, None] * self.element_count + kept).flatten()
        by_pair = kept.new_zeros(self.element_count**2).put(pairs, torch.arange(len(pairs)))
        row = self.functions(torch.ones(1).double(), pairs[:1])
        row_numbers = len(pairs) * sum(values.numel() for values in row)
        for intervals in FROZEN_INTERVALS:
            if row_numbers * intervals > MOST_TABLE_NUMBERS:
                break
            tables = self.tables(pairs, intervals)
            if self.table_error(tables, pairs, intervals, target.shortest) <= target.tolerance:
                return RadialTables(tables, by_pair.view(self.element_count, -1), intervals)
        logger.warning(
            "Accurate radial tables would be too large, so the model file evaluates its radial "
            "networks on every edge, which is slower. Keep fewer elements with --elements."
        )
        return self


class Table(nn.Module):
    blocks: Tensor

    def __init__(self, table: Tensor) -> None:
        super().__init__()
        keep_constants(self, blocks=to_blocks(table.detach()))

    def forward(self) -> Tensor:
        return self.blocks


class RadialTables(nn.Module):
    """The frozen form of `RadialWeights`."""

    pair_tables: Tensor

    def __init__(self, tables: list[Tensor], pair_tables: Tensor, intervals: int) -> None:
        super().__init__()
        keep_constants(self, pair_tables=pair_tables)
        self.tables = nn.ModuleList(Table(table) for table in tables)
        self.intervals = intervals

    def forward(self, vectors: Tensor, graph: Graph) -> list[EdgeWeights]:
        return [EdgeWeights(table(), self.pair_tables, self.intervals) for table in self.tables]
