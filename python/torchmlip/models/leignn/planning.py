"""LEIGNN's steps. Each method follows the module of layer.py that it is named after.

A buffer of scalars has n numbers for each atom, the channels padded, and one of vectors has 3 n.
The engine cannot slice a buffer for a linear map, so a map with several outputs, such as the gates
p, t and q, becomes one step for each.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import nn

from torchmlip.layers.edge_weights import RadialFormula
from torchmlip.models.leignn.layer import Layer, StateMixer, TwoMaps, Update
from torchmlip.models.leignn.stack import Layers
from torchmlip.plan.formulas import Formula
from torchmlip.plan.steps import Plan, Term, padded

ROOT_HALF = math.sqrt(0.5)


class Buffers(NamedTuple):
    scalars: str
    vectors: str  # empty where they are zero, or not needed


class Planner:
    def __init__(self, plan: Plan, body: Layers) -> None:
        self.plan, self.body, self.channels = plan, body, body.options.channels
        self.n = padded(self.channels)

    def add_network(self, filters: list[RadialFormula]) -> None:
        plan, layers = self.plan, cast(list[Layer], list(self.body.layers))
        elements, first_node = self.body.start(1)
        structures = torch.zeros(len(elements.scalars), dtype=torch.long)
        elements, sources = layers[0].sources(elements, first_node, structures)
        rows = plan.by_element(elements.scalars[:, None])
        atoms, node = Buffers(plan.step("embedding", "scalars", rows=rows), ""), None
        for layer, radial in zip(layers, filters, strict=True):
            if layer.distribute is not None and node is not None:
                atoms = self.mix(layer.distribute, atoms, self.each("broadcast", node))
            if layer.is_first:
                sums = plan.step(
                    "message", "sums", sources=plan.by_element(sources), **radial.fields()
                )
            else:
                sums = plan.step(
                    "message", "sums", source=self.source(layer, atoms), **radial.fields()
                )
            atoms = self.update(layer.update, self.received(atoms, sums))
            plan.add("descriptor", input=atoms.scalars, channels=self.channels)
            if layer.aggregate is not None:
                means = self.each("mean", atoms)
                if node is None:
                    starts = (plan.of(x.reshape(1, -1, self.channels)) for x in first_node)
                    node = Buffers(*(plan.step("constant", "node", rows=x) for x in starts))
                node = self.mix(layer.aggregate, node, means)
        self.read_out(atoms)

    def linear(
        self,
        name: str,
        layer: nn.Linear,
        inputs: Sequence[str],
        parts: Sequence[int] | None = None,
        components: int = 1,
    ) -> str:
        """The inputs are joined. It takes all outputs, or those `parts` of `channels` each."""
        outputs: Sequence[int] = range(layer.out_features)
        if parts is not None:
            padding = [-1] * (self.n - self.channels)
            starts = [part * self.channels for part in parts]
            outputs = [
                x for start in starts for x in [*range(start, start + self.channels), *padding]
            ]
        matrix = self.plan.of(layer.weight).take(0, outputs).permuted("oi", "io")
        size, terms = layer.in_features // len(inputs), []
        for index, buffer in enumerate(inputs):
            rows = matrix.take(0, range(index * size, (index + 1) * size))
            terms.append(Term(buffer, rows.reshaped(1, 1, *rows.shape), [1], [components]))
        bias: Formula | None = None
        if layer.bias is not None:
            bias = self.plan.of(layer.bias).take(0, outputs).reshaped(1, len(outputs))
        return self.plan.linear(name, terms, bias)

    def hidden(self, maps: TwoMaps, *inputs: str) -> str:
        return self.plan.activation(
            self.linear("hidden", maps.first, inputs), "silu", maps.activation.gain
        )

    def product(self, kind: str, input: str, other: str, components: int) -> str:
        return self.plan.step(kind, kind, input=input, other=other, components=components)

    def each(self, kind: str, state: Buffers) -> Buffers:
        return Buffers(*(self.plan.step(kind, kind, input=buffer) for buffer in state))

    def mix(self, mixer: StateMixer, target: Buffers, other: Buffers) -> Buffers:
        plan, maps = self.plan, mixer.on_scalars
        assert mixer.on_vectors is not None
        change = self.linear(
            "change", maps.second, [self.hidden(maps, target.scalars, other.scalars)]
        )
        change = plan.activation(change, "silu", maps.activation.gain)
        joined = plan.sum("joined", 3 * self.n, target.vectors, other.vectors)
        mapped = self.linear("mapped", mixer.on_vectors, [joined], components=3)
        scalars = plan.sum("scalars", self.n, target.scalars, change)
        return Buffers(scalars, plan.sum("vectors", 3 * self.n, target.vectors, mapped))

    def source(self, layer: Layer, atoms: Buffers) -> str:
        hidden = [self.hidden(layer.gates, atoms.scalars)]
        plain = self.linear("gates", layer.gates.second, hidden, [0, 1])
        gates = self.linear("gates", layer.gates.second, hidden, [2])
        return self.plan.step(
            "halo", "source", inputs=[plain, self.product("gate", atoms.vectors, gates, 3)]
        )

    def received(self, atoms: Buffers, sums: str) -> Buffers:
        scalars = self.plan.sum(
            "scalars", self.n, (atoms.scalars, ROOT_HALF, 0), (sums, ROOT_HALF, 0)
        )
        earlier = [atoms.vectors] if atoms.vectors else []
        return Buffers(scalars, self.plan.sum("vectors", 3 * self.n, (sums, 1.0, self.n), *earlier))

    def update(self, update: Update, atoms: Buffers) -> Buffers:
        plan, gates = self.plan, update.on_scalars.second
        v = self.linear("V", update.on_vectors, [atoms.vectors], [0], 3)
        has_u = update.keeps_vectors or update.is_painn
        u = self.linear("U", update.on_vectors, [atoms.vectors], [1], 3) if has_u else ""
        norms = plan.activation(self.product("dot", v, v, 3), "sqrt", shift=update.norm_eps)
        hidden = [self.hidden(update.on_scalars, atoms.scalars, norms)]
        p, t = self.linear("p", gates, hidden, [0]), self.linear("t", gates, hidden, [1])
        if update.is_painn:
            overlaps, factor = self.product("dot", u, v, 3), 1 / math.sqrt(2 * self.channels)
            gated = (self.product("gate", overlaps, t, 1), factor, 0)
        else:
            gated = (self.product("gate", atoms.scalars, plan.activation(t, "tanh"), 1), 1.0, 0)
        scalars = plan.sum("scalars", self.n, atoms.scalars, (p, ROOT_HALF, 0), gated)
        if not update.keeps_vectors:
            return Buffers(scalars, "")
        change = self.product("gate", u, self.linear("q", gates, hidden, [2]), 3)
        return Buffers(scalars, plan.sum("vectors", 3 * self.n, atoms.vectors, change))

    def read_out(self, atoms: Buffers) -> None:
        plan, head = self.plan, self.body.energy_head
        hidden = self.linear("hidden", head.first, [atoms.scalars])
        gated = head.activation.gain * head.second.weight[0]
        plan.readout(hidden, gated, torch.zeros_like(gated), float(head.second.bias))
        if self.body.force_head is None:
            return
        forces = self.linear("forces", self.body.force_head, [atoms.vectors], components=3)
        mean = plan.step("broadcast", "mean", input=plan.step("mean", "mean", input=forces))
        forces = plan.sum("forces", 3 * padded(1), forces, (mean, -1.0, 0))
        plan.add("direct_forces", input=forces, scale=plan.energy_scale)
