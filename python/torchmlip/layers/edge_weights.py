"""Convolution weights that are functions of an edge's length and its two elements."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchmlip.layers.freezing import Freezable, FreezeTarget
from torchmlip.ops.channels import to_weight_blocks
from torchmlip.ops.convolution import EdgeWeights, Tables
from torchmlip.ops.graph import Graph
from torchmlip.ops.matrix_product import Multiplier
from torchmlip.ops.spline import Knots
from torchmlip.ops.transfer import sent_to
from torchmlip.plan.formulas import Arrays, Formula

logger = logging.getLogger(__name__)

TRAINING_SPACING = 0.05  # Å between knots, at most
KNOTS_PER_DETAIL = 3
FROZEN_INTERVALS = (32, 48, 64, 80, 96, 128, 160, 192, 256, 384, 512, 768, 1024, 1536, 2048)
MOST_TABLE_NUMBERS = 2**27  # tables grow with the square of the element count
LEAST_ROW_NUMBERS = 1024  # a narrower row costs as much to fit, in the networks' hidden layers


class Splines(NamedTuple):
    """One convolution's weights as B-spline coefficients."""

    values: Tensor  # [tables, intervals + 5, paths, channels]
    pair_tables: Tensor  # [elements, elements], the table by centre and neighbour
    knots: Knots

    def edge_weights(self) -> EdgeWeights:
        blocks, knots = to_weight_blocks(self.values.flatten(0, 1)), self.knots
        return EdgeWeights(
            blocks, self.pair_tables, knots.intervals, knots.joint, knots.intervals_before
        )


class RadialFormula(NamedTuple):
    """One convolution's weights, at the sample lengths of their knots.

    With `pair_values`, the samples are of functions that all pairs of elements share, from which
    the weights follow as `PairFactors` in cpp/kernels/step_arguments.h says.
    """

    samples: Formula  # [tables, lengths, paths or functions, channels]
    pair_tables: Formula | None = None  # [elements, elements], where there are several tables
    pair_values: Formula | None = None  # [elements, elements, values, channels]
    shared_functions: int | None = None
    feature_of_path: list[int] | None = None
    knots: Knots | None = None

    def fields(self) -> dict[str, Any]:
        """Of the step."""
        fields = self._asdict()
        samples, knots = fields.pop("samples"), fields.pop("knots")
        if knots is None or knots.is_plain:
            return {"tables": samples.splines(), **fields}
        tables, lengths, paths, channels = samples.shape
        fitted = samples.reshaped(tables, lengths, paths * channels).mixed_by(
            knots.interpolation()[1]
        )
        if knots.joint:
            fields["joint"] = {"length": knots.joint, "intervals_before": knots.intervals_before}
        return {"tables": fitted.reshaped(tables, knots.intervals + 5, paths, channels), **fields}


def number_pairs(species: Tensor, element_count: int) -> tuple[Tensor, Tensor]:
    """All ordered pairs of some elements, and their places by centre and neighbour."""
    pairs = (species[:, None] * element_count + species).flatten()
    places = torch.arange(len(pairs), device=pairs.device)
    return pairs, pairs.new_zeros(element_count**2).put(pairs, places).view(element_count, -1)


class RadialWeights(Freezable, Multiplier):
    """Evaluates `functions` for the convolutions of a model: on each edge, or through tables.

    `functions(lengths, pairs)` takes two tensors that broadcast to a shape S, the pairs being
    centre × element count + neighbour, and returns a [*S, paths, channels] tensor for each
    convolution. Unset `smooth` if no tables may stand in for them. `joint` and `zeros` are those of
    `Knots`. Unset `by_pair` if they ignore the pairs: one table then serves all.
    `detail` is the width in Å of their narrowest feature, where that is known. For a plan,
    `functions.formulas(arrays, lengths, gains)` returns a `RadialFormula` for each convolution.

    In training mode the tables are fitted anew at each step, where that is cheaper. The networks
    then see a few dozen lengths instead of every edge, and need no second derivative.
    """

    gains: Tensor  # a constant factor on each function

    def __init__(
        self,
        functions: nn.Module,
        element_count: int,
        cutoff: float,
        smooth: bool = True,
        by_pair: bool = True,
        detail: float = math.inf,
        joint: float = 0.0,
        zeros: int = 3,
    ) -> None:
        super().__init__()
        self.functions = functions
        self.element_count = element_count
        self.cutoff = cutoff
        self.smooth = smooth
        self.by_pair = by_pair
        self.joint, self.zeros = joint, zeros
        spacing = min(TRAINING_SPACING, detail / KNOTS_PER_DETAIL)
        self.training_intervals = max(32, round(cutoff / spacing))
        count = len(functions(torch.ones(1).double(), torch.zeros(1).long()))
        self.register_buffer("gains", torch.ones(count, dtype=torch.float64))

    def values(self, lengths: Tensor, pairs: Tensor) -> list[Tensor]:
        return [x * self.gains[index] for index, x in enumerate(self.functions(lengths, pairs))]

    def calibrate_(
        self, convolutions: Sequence[nn.Module], run: Callable[[], object], size: float
    ) -> None:
        """Set the gains so that each convolution's output has the RMS `size` in `run`.

        With smaller sums, the products of two and three of them take long to matter.
        """
        for index, convolution in enumerate(convolutions):
            outputs: list[Tensor] = []
            with convolution.register_forward_hook(lambda *call, to=outputs: to.append(call[2])):
                run()
            if (found := float(outputs[0].square().mean().sqrt())) > 0:
                self.gains[index] *= size / found

    def forward(self, vectors: Tensor, graph: Graph) -> list[EdgeWeights]:
        if not torch.jit.is_scripting():
            if self.training and self.smooth:
                knots = self.knots(self.training_intervals)
                present, shortest = self.survey(vectors, graph)
                pairs, pair_tables = self.pairs_of(present)
                if len(pairs) * knots.intervals <= 4 * len(vectors):
                    fitted = self.fit(pairs, knots, shortest)
                    return [Splines(values, pair_tables, knots).edge_weights() for values in fitted]
        lengths = torch.linalg.vector_norm(vectors, dim=1)
        pairs = graph.species[graph.centers] * self.element_count + graph.species[graph.neighbors]
        return [EdgeWeights(to_weight_blocks(values)) for values in self.values(lengths, pairs)]

    @torch.jit.unused
    def survey(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, float]:
        """The elements that are present and the shortest length, for which a GPU waits once."""
        lengths = nn.functional.pad(vectors.detach().norm(dim=1), [0, 1], value=math.inf)
        flags = lengths.new_zeros(self.element_count).index_fill_(0, graph.species, 1)
        *found, shortest = torch.cat([flags, lengths.min()[None]]).tolist()
        return torch.nonzero_static(flags, size=round(sum(found)))[:, 0], shortest

    def pairs_of(self, species: Tensor) -> tuple[Tensor, Tensor]:
        return number_pairs(species if self.by_pair else species[:1], self.element_count)

    def knots(self, count: int) -> Knots:
        return Knots(count, self.cutoff, self.joint, self.zeros)

    def fit(self, pairs: Tensor, knots: Knots, shortest: float = 0.0) -> list[Tensor]:
        """[pairs, intervals + 5, paths, channels] for each convolution."""
        like = next(self.functions.parameters())
        samples, matrix = (
            sent_to(str(like.device), tensor.to(like.dtype))
            for tensor in knots.interpolation(shortest)
        )
        return [
            self.times(gain * matrix, on_grid.flatten(2)).unflatten(2, on_grid.shape[2:])
            for gain, on_grid in zip(
                self.gains, self.functions(samples[None], pairs[:, None]), strict=True
            )
        ]

    def errors(
        self, fitted: list[Tensor], pairs: Tensor, knots: Knots, shortest: float
    ) -> list[float]:
        """The largest relative errors halfway between knots, where they peak."""
        lengths = knots.middles()
        lengths = lengths[lengths >= min(shortest, self.cutoff / 2)]
        basis = knots.basis(lengths)
        return [
            float((basis @ values.flatten(2) - exact.flatten(2)).abs().max())
            / max(float(exact.abs().max()), 1e-30)
            for values, exact in zip(
                fitted, self.values(lengths[None], pairs[:, None]), strict=True
            )
        ]

    def splines(self, target: FreezeTarget) -> list[Splines] | None:
        """For each convolution the smallest tables that meet the target; None if there are none."""
        if not self.smooth:
            return None
        pairs, pair_tables = self.pairs_of(torch.tensor(target.species))
        row = self.functions(torch.ones(1).double(), pairs[:1])
        row_numbers = len(pairs) * max(LEAST_ROW_NUMBERS, sum(values.numel() for values in row))
        found: dict[int, Splines] = {}
        for intervals in FROZEN_INTERVALS:
            if row_numbers * intervals > MOST_TABLE_NUMBERS:
                break
            knots = self.knots(intervals)
            fitted = self.fit(pairs, knots)
            for index, error in enumerate(self.errors(fitted, pairs, knots, target.shortest)):
                if error <= target.tolerance:
                    found.setdefault(index, Splines(fitted[index], pair_tables, knots))
            if len(found) == len(row):
                return [found[index] for index in range(len(row))]
        logger.warning(
            "Accurate radial tables would be too large, so the model file evaluates its radial "
            "networks on every edge, which is slower. Try --dtype float32, or fewer --elements."
        )
        self.smooth = False  # so that the search and the warning are not repeated
        return None

    def formulas(self, arrays: Arrays, target: FreezeTarget) -> list[RadialFormula] | None:
        """On as many knots as `splines` finds to be needed."""
        splines = self.splines(target)
        if splines is None:
            return None
        formulas_at, gains = cast(Any, self.functions).formulas, self.gains.tolist()
        return [
            formulas_at(arrays, knots.interpolation()[0], gains)[index]._replace(knots=knots)
            for index, (_, _, knots) in enumerate(splines)
        ]

    def frozen(self, target: FreezeTarget) -> nn.Module:
        splines = None if target.compact else self.splines(target)
        return self if splines is None else RadialTables(splines)


class RadialTables(nn.Module):
    """The frozen form of `RadialWeights`."""

    def __init__(self, splines: list[Splines]) -> None:
        super().__init__()
        self.tables = nn.ModuleList(Tables(spline.edge_weights()) for spline in splines)

    def forward(self, vectors: Tensor, graph: Graph) -> list[EdgeWeights]:
        return [tables() for tables in self.tables]
