"""The steps of PACE, MACE and ICTP, at any depth.

With p_k the products of layer k, the features are h_k = p_k @ mix_k + h_(k−1) @ skip_k. Only two
things read them: the next layer's source, h_k @ up_(k+1), and a head on their scalars. So h_k is
never formed: each run of linear maps becomes one map from the products.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmlip.layers.coupled_product import CoupledProductBasis
from torchmlip.layers.edge_weights import RadialFormula
from torchmlip.layers.freezing import FreezeTarget
from torchmlip.layers.linear import Linear
from torchmlip.layers.product import ProductBasis
from torchmlip.ops.convolution import Convolution
from torchmlip.plan.formulas import Formula
from torchmlip.plan.steps import Plan, Term, padded


class LayerParts(NamedTuple):
    """Matrices are [elements or 1, degrees, inputs, outputs]. None is the identity, or no skip."""

    convolution: Convolution
    radial: RadialFormula
    to_factors: Formula | None
    product: ProductBasis | CoupledProductBasis
    mix: Formula
    head: Sequence[Linear]  # one map, or two around a SiLU
    up: Formula | None = None  # these two are not read in the first layer
    skip: Formula | None = None
    counts: Sequence[int] | None = None  # of the inputs of `to_factors`, by degree
    bias: Formula | None = None  # [1, outputs], of `to_factors`
    scale: tuple[str, int] | None = None  # a buffer and a column: each atom's factor on the factors
    # Adds steps after that, given the factors so far and the atoms' own sources.
    gate: Callable[[Plan, str, str], str] | None = None


class Features(NamedTuple):
    """h_k: linear maps of the layers' products, plus a row of scalars for each element."""

    terms: list[Term]
    rows: Formula | None

    def through(self, matrices: Formula | None) -> "Features":
        """The degrees that the matrices lack are dropped."""
        if matrices is None:
            return self
        terms = []
        for term in self.terms:
            degrees = range(min(term.matrices.shape[1], matrices.shape[1]))
            terms.append(
                Term(term.input, term.matrices.take(1, degrees) @ matrices.take(1, degrees))
            )
        rows = self.rows and self.rows.contract("ec,elcd->ed", matrices.take(1, [0]))
        return Features(terms, rows)


def convolution_fields(
    plan: Plan, convolution: Convolution, radial: RadialFormula
) -> dict[str, Any]:
    paths, coupling = plan.of(convolution.paths), plan.of(convolution.coupling)
    return {"paths": paths, "coupling": coupling, **radial.fields()}


def hidden_units(plan: Plan, layers: Sequence[LayerParts]) -> tuple[list[Formula], Tensor, Tensor]:
    """All heads as one: the gated units side by side, then one unit that sums the linear heads.

    Returns the matrices from each layer's scalars to those units, through the later skips too, and
    the weights of the gated and of the linear output.
    """
    outputs = [layer.head[1].matrix()[:, 0] for layer in layers if len(layer.head) == 2]
    has_linear = len(outputs) < len(layers)
    gated = torch.cat([*outputs, torch.zeros(int(has_linear), dtype=torch.float64)])
    linear = torch.zeros_like(gated)
    linear[-1] = has_linear
    to_hidden: list[Formula] = []
    end, later_skip = len(gated) - has_linear, None
    for layer in reversed(layers):
        own = layer.head[0].formula(plan)
        end -= own.shape[1] * (len(layer.head) == 2)
        own = own.padded(1, end if len(layer.head) == 2 else len(gated) - 1, len(gated))
        own = own.reshaped(1, 1, *own.shape)
        to_hidden.insert(0, own + later_skip.take(1, [0]) @ to_hidden[0] if later_skip else own)
        later_skip = layer.skip
    return to_hidden, gated, linear


def first_factors(
    plan: Plan, layer: LayerParts, sources: Formula | None, target: FreezeTarget
) -> str:
    return plan.step(
        "first_layer",
        "factors",
        **convolution_fields(plan, layer.convolution, layer.radial),
        sources=sources,
        matrices=layer.to_factors,
        bias=layer.bias,
        neighbors=target.neighbors,
        tolerance=target.tolerance,
    )


def later_factors(plan: Plan, layer: LayerParts, source: str) -> str:
    fields = convolution_fields(plan, layer.convolution, layer.radial)
    densities = plan.step("convolution", "densities", source=source, **fields)
    if layer.to_factors is None:
        return densities
    return plan.linear("factors", [Term(densities, layer.to_factors, layer.counts)], layer.bias)


def own_sources(plan: Plan, source: str | Formula | None) -> str:
    """From a halo, or from the first layer's rows by element."""
    if isinstance(source, Formula):
        rows = source.reshaped(source.shape[0], 1, source.shape[1])
        return plan.step("embedding", "own", rows=rows)
    return plan.step("own_rows", "own", input=source)


def add_layers(
    plan: Plan,
    layers: Sequence[LayerParts],
    sources: Formula | None,
    rows: Formula | None,
    target: FreezeTarget,
) -> None:
    """`sources` are the first layer's, and `rows` add to its scalars: [elements, channels]."""
    to_hidden, gated, linear = hidden_units(plan, layers)
    features, hidden = Features([], rows), ""
    for layer, to_units in zip(layers, to_hidden, strict=True):
        is_first = layer is layers[0]
        source: str | Formula | None = sources
        if is_first:
            factors = first_factors(plan, layer, sources, target)
        else:
            sent = plan.linear("rows", *features.through(layer.up))
            factors = later_factors(
                plan, layer, source := plan.step("halo", "source", inputs=[sent])
            )
            features = features.through(layer.skip) if layer.skip else Features([], None)
        if layer.scale is not None:
            other, column = layer.scale
            factors = plan.step("scale", "factors", input=factors, other=other, column=column)
        if layer.gate is not None:
            factors = layer.gate(plan, factors, own_sources(plan, source))
        products = layer.product.add_steps(plan, factors)
        plan.add("descriptor", input=products, channels=layer.mix.shape[2])
        own = Features([Term(products, layer.mix)], rows if is_first else None)
        features = Features(own.terms + features.terms, features.rows)
        part = plan.linear("hidden", *own.through(to_units))
        hidden = part if is_first else plan.sum("hidden", padded(len(gated)), hidden, part)
    plan.readout(hidden, gated, linear)
