"""NequIP's steps. Each irrep has its own buffers, because their channels differ."""

from collections.abc import Sequence
from itertools import accumulate
from typing import cast

from torchmlip.layers.edge_weights import RadialFormula
from torchmlip.layers.freezing import FreezeTarget
from torchmlip.layers.linear import ACTIVATION_GAIN
from torchmlip.models.layer_steps import convolution_fields
from torchmlip.models.nequip.irreps import Irrep, LayerShape
from torchmlip.models.nequip.layer import TANH_GAIN, Layer, Messages, Update
from torchmlip.plan.formulas import Formula
from torchmlip.plan.steps import Plan, Term, padded


def term_of(input: str, matrix: Formula, irrep: Irrep, count: int = 1, first: int = 0) -> Term:
    """`matrix` is [count × channels, outputs]."""
    stacked = matrix.reshaped(1, count, matrix.shape[0] // count, matrix.shape[1])
    return Term(input, stacked, [count], [irrep.components], first)


def first_sums(
    plan: Plan, part: Messages, radial: RadialFormula, embedding: Formula, target: FreezeTarget
) -> str:
    sources = embedding @ part.up.formula(plan)
    return plan.step(
        "first_layer",
        "sums",
        **convolution_fields(plan, part.convolution, radial),
        sources=sources if part.bias is None else sources + plan.of(part.bias),
        neighbors=target.neighbors,
        tolerance=target.tolerance,
    )


def later_sums(
    plan: Plan, layer: Layer, shape: LayerShape, radial: list[RadialFormula], features: list[str]
) -> list[str]:
    """All irreps travel in one halo."""
    parts, irreps = cast(list[Messages], layer.messages), [x.irrep for x in shape.sources]
    rows = []
    for part, irrep, name in zip(parts, irreps, features, strict=True):
        bias = None if part.bias is None else plan.of(part.bias).reshaped(1, irrep.channels)
        rows.append(plan.linear("rows", [term_of(name, part.up.formula(plan), irrep)], bias))
    source = plan.step("halo", "source", inputs=rows)
    firsts = accumulate((x.components * padded(x.channels) for x in irreps[:-1]), initial=0)
    return [
        plan.step(
            "convolution",
            "sums",
            source=source,
            first=first,
            components=irrep.components,
            **convolution_fields(plan, part.convolution, weights),
        )
        for part, irrep, first, weights in zip(parts, irreps, firsts, radial, strict=True)
    ]


class Updates:
    """Adds the steps from a layer's sums and its input, which may be rows by element."""

    def __init__(
        self,
        plan: Plan,
        layer: Layer,
        shape: LayerShape,
        sums: list[str],
        features: list[str] | Formula,
    ) -> None:
        self.plan, self.layer, self.shape = plan, layer, shape
        self.sums, self.features = sums, features

    def linear(self, place: int, columns: range) -> str:
        """Some of the channels of one output."""
        plan, output = self.plan, self.shape.outputs[place]
        update = cast(Update, self.layer.updates[place])
        matrix, terms, row = update.linear.formula(plan).take(1, columns), [], 0
        parts = cast(list[Messages], self.layer.messages)
        for part, source, name in zip(parts, self.shape.sources, self.sums, strict=True):
            if count := source.paths_into(output):
                own = matrix.take(0, range(row, row := row + part.widths[place]))
                first = sum(part.rows[:place]) * padded(source.irrep.channels)
                terms.append(term_of(name, own, output, count, first))
        bias = None
        if update.bias is not None:
            bias = plan.of(update.bias).take(0, columns).reshaped(1, len(columns))
        if update.skip is not None:
            skip = update.skip.formula(plan).take(1, columns)
            if isinstance(self.features, Formula):
                bias = self.features @ skip + bias if bias else self.features @ skip
            else:
                terms.append(term_of(self.features[update.skipped], skip, output))
        return plan.linear("updated", terms, bias)

    def gated(self, place: int) -> str:
        plan, output, widths = self.plan, self.shape.outputs[place], self.layer.gate_widths
        updated = self.linear(place, range(output.channels))
        if output.degree == 0:
            kind = ("tanh", TANH_GAIN) if output.is_pseudo else ("silu", ACTIVATION_GAIN)
            return plan.activation(updated, *kind)
        scalars = self.linear(0, range(sum(widths[:place]), sum(widths[: place + 1])))
        gates = plan.activation(scalars, "silu", ACTIVATION_GAIN)
        return plan.step("gate", "gated", input=updated, other=gates, components=output.components)


def add_layers(
    plan: Plan,
    layers: Sequence[tuple[Layer, LayerShape]],
    radial: list[RadialFormula],
    embedding: Formula,
    target: FreezeTarget,
) -> str:
    """Returns the last layer's scalars."""
    features: list[str] = []
    for layer, shape in layers:
        own, radial = radial[: len(shape.sources)], radial[len(shape.sources) :]
        if features:
            sums = later_sums(plan, layer, shape, own, features)
        else:
            sums = [first_sums(plan, cast(Messages, layer.messages[0]), own[0], embedding, target)]
        updates = Updates(plan, layer, shape, sums, features or embedding)
        features = [updates.gated(place) for place in range(len(shape.outputs))]
        plan.add("descriptor", input=features[0], channels=shape.outputs[0].channels)
    return features[0]
