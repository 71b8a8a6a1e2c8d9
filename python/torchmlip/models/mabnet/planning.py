"""MABNet's steps. Each method follows the module that it is named after.

The edges' first features are cheap, so each stage computes them anew, and none keeps them. The
bonds have a list of their own, on which the edges' features are computed once more.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torchmlip.layers.freezing import FreezeTarget
from torchmlip.layers.list_tables import Tables, fit_tables
from torchmlip.models.list_steps import ListPlanner
from torchmlip.models.mabnet.attention import Attention
from torchmlip.models.mabnet.layer import EdgeUpdate, Layer, ManyBodyValue, TensorUpdate
from torchmlip.models.mabnet.neighborhoods import LocalNeighborhoods
from torchmlip.models.mabnet.readout import GatedBlock, GatedReadout
from torchmlip.models.mabnet.stack import Stack
from torchmlip.ops.channels import BLOCK
from torchmlip.plan.formulas import Formula
from torchmlip.plan.steps import Plan, padded


def add_mabnet(plan: Plan, network: Stack, target: FreezeTarget) -> bool:
    def bases(lengths: Tensor) -> list[Tensor]:
        """For the edges' features and for the atoms'. Their last columns meet the biases."""
        fading = network.fading(lengths)[:, None]
        basis = torch.cat([network.embedding.basis(lengths, fading), torch.ones_like(fading)], 1)
        return [basis, basis * fading]

    if not isinstance(network.neighborhoods, LocalNeighborhoods):
        return False
    if (tables := fit_tables(plan, bases, network.options.cutoff, target)) is None:
        return False
    Planner(plan, network, tables).add_network()
    return True


class Update(NamedTuple):
    """What one layer's update of the edges reads."""

    module: EdgeUpdate
    tensors: str  # both have ghosts
    source: str


class Planner(ListPlanner):
    def __init__(self, plan: Plan, network: Stack, tables: Tables) -> None:
        super().__init__(plan)
        self.network, self.options, self.tables = network, network.options, tables
        self.channels, self.n = self.options.channels, padded(self.options.channels)
        self.components = self.options.l_max * (self.options.l_max + 2)
        self.identity = torch.eye(self.channels, dtype=torch.float64)
        self.centering = plan.of(self.identity - 1 / self.channels)
        self.fading = tables.bases[1].take(1, [self.options.n_radial])  # [knots, 1]
        self.updates: list[Update] = []
        self.updated: dict[str, tuple[int, str]] = {}  # by list: the updates made, and their result
        self.in_stage: dict[tuple[str, str], str] = {}  # by kind, and list or halo

        local, table = cast(LocalNeighborhoods, network.neighborhoods), network.embedding.own
        self.edges = self.add_list("edges", self.for_all_pairs(tables.length, table), True)
        self.ball = self.partners = self.add_list("ball", plan.by_pair(local.ball_radii), True)
        self.ball_ranges = plan.by_pair(torch.stack([local.ball_radii] * 2, 2))
        self.bonds = self.bond_weights = self.first_scalars = self.first_halo = ""
        if self.options.body_order == 2:
            self.partners = self.add_list("itself", self.for_all_pairs(0, table), True)
        if local.has_bonds:
            self.bonds = self.add_list("bonds", plan.by_pair(local.outer_radii))
            ranges = plan.by_pair(torch.stack([local.outer_radii, local.fades], 2))
            weights = plan.step(
                "fading", "weights", list=self.bonds, function="bond", ranges=ranges
            )
            self.bond_weights = self.halo(weights)

    def add_network(self) -> None:
        scalars = self.first_scalars = self.embed()
        self.first_halo, tensors = self.halo(scalars), ""
        self.begin_stage()
        for layer in self.network.layers:
            scalars, tensors = self.layer(cast(Layer, layer), scalars, tensors)
            self.plan.add("descriptor", input=scalars, channels=self.channels)
        self.read_out(self.norm(self.network.norm, scalars), tensors)

    def begin_stage(self) -> None:
        self.plan.add("stage")
        self.in_stage.clear()

    def geometry(self, kind: str, rows: str) -> str:
        """Knots or harmonics, once in each stage."""
        if (kind, rows) not in self.in_stage:
            self.in_stage[kind, rows] = (
                self.knots(rows, self.tables)
                if kind == "knots"
                else self.plan.step(kind, kind, list=rows, degree=self.options.l_max)
            )
        return self.in_stage[kind, rows]

    def own(self, halo: str) -> str:
        if ("own", halo) not in self.in_stage:
            self.in_stage["own", halo] = self.own_rows(halo)
        return self.in_stage["own", halo]

    def matrix(self, layer: nn.Module) -> Formula:
        """[inputs, outputs]"""
        return self.plan.of(cast(nn.Linear, layer).weight).permuted("oi", "io")

    def bias(self, layer: nn.Module) -> Formula:
        layer = cast(nn.Linear, layer)
        return self.plan.of([0.0] * layer.out_features if layer.bias is None else layer.bias)

    def with_bias(self, layer: nn.Linear) -> Formula:
        """[inputs + 1, outputs]"""
        return self.matrix(layer).joined(0, self.bias(layer).reshaped(1, layer.out_features))

    def columns(self, parts: Sequence[int], size: int) -> list[int]:
        padding = [-1] * (padded(size) - size)
        return [x for part in parts for x in [*range(part * size, (part + 1) * size), *padding]]

    def linear(
        self,
        layer: nn.Module,
        *inputs: str,
        part: tuple[int, int] | None = None,
        components: int = 1,
    ) -> str:
        """The inputs are joined. `part` takes the k-th of so many equal parts of the outputs."""
        layer = cast(nn.Linear, layer)
        index, count = part or (0, 1)
        outputs = self.columns([index], layer.out_features // count)
        matrix, size = self.matrix(layer).take(1, outputs), layer.in_features // len(inputs)
        terms = [(x, matrix.take(0, range(k * size, (k + 1) * size))) for k, x in enumerate(inputs)]
        bias = None if layer.bias is None else self.bias(layer).take(0, outputs)
        return self.mapped("mapped", terms, bias, components)

    def silu(self, input: str) -> str:
        return self.plan.activation(input, "silu")

    def per_rms(self, input: str, eps: float) -> str:
        """1 / √(mean square + eps), in each number of a block."""
        mean = self.plan.of(
            torch.full([self.channels, BLOCK], 1 / self.channels, dtype=torch.float64)
        )
        squares = self.mapped("squares", [(self.product("gate", input, input), mean)])
        return self.plan.activation(self.plan.activation(squares, "sqrt", shift=eps), "reciprocal")

    def scale(self, input: str, factor: str) -> str:
        return self.plan.step("scale", "scaled", input=input, other=factor, column=0)

    def gains(self, norm: nn.LayerNorm) -> Formula:
        return self.plan.of(self.identity) * self.plan.of(norm.weight)

    def norm(self, norm: nn.LayerNorm, input: str) -> str:
        centered = self.mapped("centered", [(input, self.centering)])
        scaled = self.scale(centered, self.per_rms(centered, norm.eps))
        return self.mapped("normed", [(scaled, self.gains(norm))], self.bias(norm))

    def embed(self) -> str:
        """The sum over the edges has a term for the atom itself, which its own row takes off."""
        module, channels, zero = self.network.embedding, self.channels, torch.zeros(1).double()
        others, to_atoms = self.rows_of(module.others), self.with_bias(module.to_atoms)
        rows = self.gather("others", self.edges, self.halo(self.embedding("others", others)))
        knots, table = self.geometry("knots", self.edges), self.tables.bases[1] @ to_atoms
        received = self.list_sum(self.radial("received", knots, table, times=rows))
        basis = torch.cat([module.basis(zero, zero[:, None] + 1)[0], zero + 1])
        own_term = others * (self.plan.of(-basis) @ to_atoms)
        of_own, of_received = (
            self.matrix(module.combine).take(0, range(k, k + channels)) for k in (0, channels)
        )
        own = self.rows_of(module.own) @ of_own + own_term @ of_received + self.bias(module.combine)
        mapped = self.mapped("received", [(received, of_received)])
        return self.plan.sum("scalars", self.n, mapped, self.embedding("own", own))

    def edge_features(self, rows: str) -> str:
        done, edges = self.updated.get(rows, (0, ""))
        if not edges:
            ends = self.gather("ends", rows, self.first_halo, self.first_scalars)
            table = self.tables.bases[0] @ self.with_bias(self.network.embedding.to_edges)
            edges = self.radial("edges", self.geometry("knots", rows), table, times=ends)
        for module, tensors, source in self.updates[done:]:
            overlaps = self.plan.step(
                "tensor_overlap",
                "overlaps",
                source=source,
                centers=self.linear(
                    module.of_center, self.own(tensors), components=self.components
                ),
                harmonics=self.geometry("harmonics", rows) if module.overlap.rejects else None,
                **self.tensor_sizes(rows),
            )
            change = self.product("gate", overlaps, self.silu(self.linear(module.gate[0], edges)))
            edges = self.plan.sum("edges", self.n, edges, change)
            self.updated[rows] = (len(self.updates), edges)
        return edges

    def tensor_sizes(self, rows: str) -> dict[str, str | int]:
        return {"list": rows, "degree": self.options.l_max, "channels": self.channels}

    def attention_maps(self, module: Attention) -> list[tuple[Formula, Formula | None]]:
        """To the kernel's queries, to its anchors, and from its output to the centred values."""
        plan, heads, channels, n = self.plan, module.heads, self.channels, self.n
        head_of = torch.eye(heads).double().repeat_interleave(channels // heads, 0)

        def by_head(layer: nn.Linear) -> Formula:
            """[outputs, a row of the kernel]"""
            rows = plan.of(layer.weight).contract("oc,oh->ohc", head_of).padded(2, 0, n)
            last = self.bias(layer).contract("o,oh->oh", head_of)
            return rows.reshaped(channels, heads * n).joined(1, last)

        keys = by_head(module.key) * (1 / math.sqrt(channels // heads))
        offsets, width = self.bias(module.bias_and_gate), heads * n + heads
        query_bias = self.bias(module.query) @ keys
        query_bias = query_bias + offsets.take(0, range(heads)).padded(0, heads * n, width)
        anchors = plan.of(module.bias_and_gate.weight).contract("hc,dc->dhc", self.identity)
        anchors = anchors.padded(2, 0, n).reshaped(channels, 2 * heads * n)
        gate_offsets = offsets.take(0, range(heads, 2 * heads))
        return [
            (self.matrix(module.query) @ keys, query_bias),
            (
                anchors.padded(1, 0, heads * n + width),
                gate_offsets.padded(0, 2 * heads * n, heads * n + width),
            ),
            (by_head(module.value).permuted("oi", "io") @ self.centering, None),
        ]

    def many_body_value(self, module: ManyBodyValue, x: str) -> str:
        plan, rows, source = self.plan, self.partners, self.halo(x)
        bonds = self.halo(self.edge_features(self.bonds)) if self.bonds else ""
        self.begin_stage()
        fading = {"function": self.options.envelope, "ranges": self.ball_ranges}
        weights = plan.step("fading", "weights", list=self.ball, **fading)
        products, anchor, total = self.gather("receivers", rows, x), x, ""
        if module.is_pairwise:  # one partner, which multiplies by 1
            ones = torch.ones(len(self.network.embedding.own.rows), self.channels).double()
            anchor = self.embedding("ones", plan.by_element(ones))
            partners = self.gather("partners", rows, anchor)
        else:
            partners, total = self.gather("partners", rows, source), self.list_sum(weights)
            products = self.product("gate", products, partners)
        by_row = self.options.anchor == "j" and not module.is_pairwise

        def attend(attention: Attention, **keys: str) -> str:
            maps, norm = self.attention_maps(attention), attention.norm
            queries, anchors = (
                self.mapped("rows", [(input, matrix)], bias)
                for input, (matrix, bias) in zip(
                    [products, partners if by_row else anchor], maps, strict=False
                )
            )
            mixed = plan.step(
                "attention",
                "mixed",
                list=rows,
                heads=attention.heads,
                cap=attention.softmax.cap,
                queries=queries,
                partners=partners,
                anchors=anchors,
                anchors_by_row=by_row,
                key_atoms=self.ball,
                key_weights=weights,
                **keys,
            )
            values = self.mapped("values", [(mixed, maps[2][0])])
            factors = self.per_rms(values, norm.eps)
            factors = self.product("gate", factors, weights) if total else factors
            pooled = self.list_sum(self.scale(values, factors))
            if total and not attention.is_mean:
                offsets = (total, self.bias(norm).reshaped(1, self.channels))
                return self.mapped("pooled", [(pooled, self.gains(norm)), offsets])
            if total:
                pooled = self.scale(pooled, plan.activation(total, "reciprocal"))
            return self.mapped("pooled", [(pooled, self.gains(norm))], self.bias(norm))

        value = attend(module.on_atoms, keys=source)
        if module.on_bonds is None or module.fuse is None:
            return value
        keys = {"keys": bonds, "bonds": self.bonds, "bond_weights": self.bond_weights}
        hidden = self.linear(module.fuse[0], value, attend(module.on_bonds, **keys))
        return self.linear(module.fuse[2], plan.activation(hidden, self.options.fuse_act))

    def layer(self, layer: Layer, scalars: str, tensors: str) -> tuple[str, str]:
        plan, rows, update = self.plan, self.edges, None
        source = self.halo(tensors) if tensors else ""
        if tensors and (module := layer.edge_update) is not None:
            mapped = self.linear(module.of_neighbor, tensors, components=self.components)
            update = Update(module, source, self.halo(mapped))
        values = self.halo(self.many_body_value(layer.value, self.norm(layer.norm, scalars)))
        self.begin_stage()
        filters = self.silu(self.linear(layer.filter[0], self.edge_features(rows)))
        messages = self.product("gate", self.gather("values", rows, values), filters)
        fading = self.fading.take(1, [0] * self.channels)
        messages = self.radial("messages", self.geometry("knots", rows), fading, times=messages)
        self.updates += [update] if update else []
        if layer.tensor_update is not None:
            return self.tensor_update(layer.tensor_update, scalars, source, messages)
        assert layer.scalar_update is not None
        change = self.linear(layer.scalar_update, self.list_sum(messages))
        return plan.sum("scalars", self.n, scalars, change), ""

    def tensor_update(
        self, module: TensorUpdate, scalars: str, source: str, messages: str
    ) -> tuple[str, str]:
        plan, rows, components = self.plan, self.edges, self.components
        tensors = source and self.own(source)
        outputs = self.columns([0, 1] if tensors else [1], self.channels)
        mapped = self.mapped(
            "gates", [(messages, self.matrix(module.on_messages).take(1, outputs))]
        )
        biases = self.fading @ self.bias(module.on_messages).take(0, outputs).reshaped(
            1, len(outputs)
        )
        gates = self.silu(self.radial("gates", self.geometry("knots", rows), biases, plus=mapped))
        inputs = {"gates": gates, "harmonics": self.geometry("harmonics", rows)}
        change = plan.step(
            "tensor_message", "change", source=source or None, **inputs, **self.tensor_sizes(rows)
        )
        sums = self.list_sum(messages)
        added = self.linear(module.on_sums, sums, part=(2, 3))
        if not tensors:
            return plan.sum("scalars", self.n, scalars, added), change
        assert module.on_tensors is not None
        first, second, third = (
            self.linear(module.on_tensors, tensors, part=(k, 3), components=components)
            for k in range(3)
        )
        tensor_gate, overlap_gate = (self.linear(module.on_sums, sums, part=(k, 3)) for k in (0, 1))
        overlaps = self.product(
            "gate", self.product("dot", first, second, components), overlap_gate
        )
        gated = self.product("gate", third, tensor_gate, components)
        return (
            plan.sum("scalars", self.n, scalars, added, overlaps),
            plan.sum("tensors", components * self.n, tensors, change, gated),
        )

    def gated_hidden(self, block: GatedBlock, scalars: str, tensors: str) -> str:
        mapped = self.linear(block.to_norms, tensors, components=self.components)
        squares = self.product("dot", mapped, mapped, self.components)
        norms = self.plan.activation(squares, "sqrt", shift=block.norm_eps)
        return self.linear(block.on_scalars[0], scalars, norms)

    def read_out(self, scalars: str, tensors: str) -> None:
        readout = self.network.readout
        if isinstance(readout, GatedReadout):
            first = readout.first
            assert first.to_tensors is not None
            hidden = self.silu(self.gated_hidden(first, scalars, tensors))
            scalars, gates = (self.linear(first.on_scalars[2], hidden, part=(k, 2)) for k in (0, 1))
            mapped = self.linear(first.to_tensors, tensors, components=self.components)
            tensors = self.product("gate", mapped, gates, self.components)
            hidden = self.gated_hidden(readout.second, self.silu(scalars), tensors)
        else:
            hidden = self.linear(readout.layers[0], scalars)
        weights, offset = readout.last.weight[0], float(readout.last.bias[0])
        self.plan.readout(hidden, weights, torch.zeros_like(weights), offset)
