"""GemNet's steps. Each method follows the module that it is named after.

A step that reads a halo begins a new stage. What is computed before that and read after it must be
kept for every edge, so a `stage` step may begin it earlier.
"""

from typing import cast

import torch
from torch import Tensor, nn

from torchmlip.layers.freezing import FreezeTarget
from torchmlip.layers.list_tables import Tables, fit_tables
from torchmlip.models.gemnet.bases import BasisMap
from torchmlip.models.gemnet.block import (
    AtomSum,
    AtomUpdate,
    Block,
    DownProjection,
    EdgeEmbedding,
    UpProjection,
)
from torchmlip.models.gemnet.pieces import Dense, Map, Residual, Scale
from torchmlip.models.gemnet.stack import Head, Stack
from torchmlip.models.list_steps import ListPlanner
from torchmlip.ops.hops import Hops
from torchmlip.plan.formulas import Formula
from torchmlip.plan.steps import Plan, padded


def add_gemnet(plan: Plan, network: Stack, target: FreezeTarget) -> bool:
    if network.first_head.sum.scale.is_norm:  # it would magnify the tables' errors at the cutoff
        return False
    geometry, quadruplets = network.geometry, network.geometry.quadruplets

    def of_edges(lengths: Tensor) -> list[Tensor]:
        return [geometry.basis(lengths), geometry.by_degree(lengths)]

    tables = hop_tables = fit_tables(plan, of_edges, geometry.cutoff, target)
    if quadruplets is not None:
        if not isinstance(quadruplets.sums, Hops):
            return False
        basis = quadruplets.hop_basis
        hop_tables = fit_tables(plan, lambda x: [basis(x)], geometry.int_cutoff, target)
    if tables is None or hop_tables is None:
        return False
    Planner(plan, network, tables, hop_tables).add_network()
    return True


class Planner(ListPlanner):
    def __init__(self, plan: Plan, network: Stack, tables: Tables, hop_tables: Tables) -> None:
        super().__init__(plan)
        self.network, self.geometry, self.hop_tables = network, network.geometry, hop_tables
        self.basis, self.by_degree = tables.bases
        self.channels = network.elements.weight.size(1)
        self.n = padded(self.channels)
        self.edges = self.add_list("edges", self.for_all_pairs(tables.length, network.elements))
        self.edge_knots = self.knots(self.edges, tables)
        self.edge_forces: list[str] = []
        self.hops = self.units = ""

    def add_network(self) -> None:
        network, rows = self.network, self.rows_of(self.network.elements)
        of_neighbor, of_center, of_edge = self.parts_of(network.embedding)
        centers, bias = rows @ of_center, self.bias_of(network.embedding.linear)
        neighbors = self.halo(self.embedding("neighbors", rows @ of_neighbor))
        centers_rows = self.embedding("centers", centers if bias is None else centers + bias)
        ends = self.gather("ends", self.edges, neighbors, centers_rows)
        embedded = self.radial("embedded", self.edge_knots, self.basis @ of_edge, plus=ends)
        messages = self.plan.activation(embedded, "silu", network.embedding.activation.gain)
        atoms = "" if network.atom_basis is None else self.embedding("atoms", rows)
        self.head(network.first_head, messages)
        for block, head in zip(network.blocks, network.heads, strict=True):
            atoms, messages = self.block(cast(Block, block), atoms, messages)
            self.head(cast(Head, head), messages)
        if self.edge_forces:
            self.direct_forces()

    def weight_of(self, linear: Map) -> Formula:
        return self.plan.of(linear.weight)

    def bias_of(self, linear: Map) -> Formula | None:
        return None if linear.bias is None else self.plan.of(linear.bias)

    def parts_of(self, embedding: EdgeEmbedding) -> list[Formula]:
        rows = torch.arange(sum(embedding.parts)).split(embedding.parts)
        return [self.weight_of(embedding.linear).take(0, part.tolist()) for part in rows]

    def dense(self, dense: Dense, input: str, factor: float = 1.0) -> str:
        matrix = self.weight_of(dense.linear)
        terms = [(input, matrix if factor == 1 else matrix * factor)]
        hidden = self.mapped("hidden", terms, self.bias_of(dense.linear))
        return self.plan.activation(hidden, "silu", dense.activation.gain)

    def residual(self, residual: Residual, input: str, *more: tuple[str, float, int]) -> str:
        change = self.dense(residual.second, self.dense(residual.first, input))
        return self.plan.sum("residual", self.n, change, (input, residual.share, 0), *more)

    def stack(self, stack: nn.Module, scale: Scale, input: str) -> str:
        dense, first, second = cast(tuple[Dense, Residual, Residual], stack)
        hidden = self.dense(dense, input, float(scale.factor))
        return self.residual(second, self.residual(first, hidden))

    def filtered(self, input: str, shared: Map, own: Map) -> str:
        table = self.basis @ (self.weight_of(shared) @ self.weight_of(own))
        return self.radial("filtered", self.edge_knots, table, times=input)

    def atom_sum(self, module: AtomSum, messages: str, shared: Map) -> tuple[str, str]:
        filtered = self.filtered(messages, shared, module.filter)
        return self.stack(module.stack, module.scale, self.list_sum(filtered)), filtered

    def head(self, head: Head, messages: str) -> None:
        hidden, filtered = self.atom_sum(head.sum, messages, self.network.head_basis)
        weights = head.energy.weight[:, 0]
        self.plan.add("descriptor", input=hidden, channels=self.channels)
        self.plan.readout(hidden, torch.zeros_like(weights), weights)
        if head.force is not None and head.force_scale is not None:
            hidden = self.stack(head.force[0], head.force_scale, filtered)
            matrix = self.weight_of(cast(Map, head.force[1]))
            along = self.mapped("along", [(hidden, matrix)])
            self.edge_forces = [self.plan.sum("along", padded(1), along, *self.edge_forces)]

    def direct_forces(self) -> None:
        plan, along, scale = self.plan, self.edge_forces[0], -self.plan.energy_scale
        if self.network.is_coupled:
            along, scale = self.gather("coupled", self.edges, self.halo(along), along), scale / 2
        harmonics = plan.step("harmonics", "harmonics", list=self.edges, degree=1)
        sizes = {"list": self.edges, "degree": 1, "channels": 1}
        forces = plan.step("tensor_message", "forces", gates=along, harmonics=harmonics, **sizes)
        plan.add("direct_forces", input=forces, scale=scale)

    def down(self, down: DownProjection, messages: str, shared: Map) -> str:
        filtered = self.filtered(self.dense(down.dense, messages), shared, down.filter)
        return self.dense(down.down, filtered, float(down.scale.factor))

    def basis_map(self, module: BasisMap, by_degree: Formula) -> Formula:
        """[knots, functions, outputs]"""
        weights = self.plan.of(module.weight).contract("fnj,f->fnj", module.norms.flatten())
        return by_degree.take(1, module.degrees.tolist()).contract("tfn,fnj->tfj", weights)

    def mixed(self, up: UpProjection, sums: str, on_functions: BasisMap) -> tuple[str, float]:
        """With a factor for the maps that follow."""
        table, matrix = self.basis_map(on_functions, self.by_degree), self.weight_of(up.mixing)
        (knots, functions, outputs), width = table.shape, matrix.shape[1]
        if up.is_bilinear:
            flat = table.reshaped(knots, functions * outputs)
            sizes = {"list": self.edges, "functions": functions, "outputs": outputs}
            weights = self.radial("weights", self.edge_knots, flat)
            products = self.plan.step("mixing", "products", input=sums, weights=weights, **sizes)
            x = self.mapped("mixed", [(products, matrix.reshaped(outputs, width, width))])
        else:
            weights = self.radial("weights", self.edge_knots, table @ matrix)
            x = self.product("dot", sums, weights, functions)
        return x, float(up.scale.factor)

    def triplet_update(self, block: Block, messages: str) -> tuple[str, float]:
        update, bases = block.triplets, self.geometry.triplets
        assert update is not None and bases is not None
        sent, degrees = self.down(update.down, messages, bases.on_edges), update.sums.degrees
        harmonics = self.plan.step("harmonics", "harmonics", list=self.edges, degree=degrees - 1)
        inputs = {"input": sent, "harmonics": harmonics}
        sums = self.plan.step("triplets", "triplets", list=self.edges, degrees=degrees, **inputs)
        return self.mixed(update.up, sums, bases.on_functions)

    def quadruplet_update(self, block: Block, messages: str) -> tuple[str, float]:
        plan, update, bases = self.plan, block.quadruplets, self.geometry.quadruplets
        assert update is not None and bases is not None
        if not self.hops:
            radii = self.for_all_pairs(self.hop_tables.length, self.network.elements)
            self.hops = self.add_list("hops", radii)
            self.units = self.halo(plan.step("directions", "units", list=self.edges))
        source = self.halo(self.down(update.down, messages, bases.on_edges))
        plan.add("stage")
        table = self.basis_map(bases.on_hops, self.hop_tables.bases[0])
        knots = self.knots(self.hops, self.hop_tables)
        sums = plan.step(
            "hops",
            "quadruplets",
            list=self.edges,
            hops=self.hops,
            recomputed=block is not self.network.blocks[-1],  # the output is wide
            degrees=update.sums.degrees,
            softening=update.sums.softening,
            source=source,
            units=self.units,
            frames=plan.step("frames", "frames", list=self.hops),
            filters=self.radial("filters", knots, table @ self.weight_of(update.filter)),
        )
        return self.mixed(update.up, sums, bases.on_functions)

    def block(self, block: Block, atoms: str, messages: str) -> tuple[str, str]:
        branches = []
        if block.triplets is not None:
            branches.append((block.triplets.up, *self.triplet_update(block, messages)))
        if block.quadruplets is not None:
            branches.append((block.quadruplets.up, *self.quadruplet_update(block, messages)))
        halos = [self.halo(x) for up, x, _ in branches if up.reverse is not None]
        parts = []
        for index, (up, x, factor) in enumerate(branches):
            if up.reverse is not None:
                reverses = self.gather("reverses", self.edges, halos[index])
                parts.append(self.dense(up.reverse, reverses, factor))
                x = self.own_rows(halos[index])
            parts.append(self.dense(up.own, x, factor))
        merged = self.plan.sum("merged", self.n, self.dense(block.direct, messages), *parts)
        skipped = self.residual(block.before_skip, merged, (messages, block.share, 0))
        messages = self.residual(block.after_skip, skipped)
        if block.atom_update is None:
            return atoms, messages
        return self.atom_update(block.atom_update, atoms, messages)

    def atom_update(self, update: AtomUpdate, atoms: str, messages: str) -> tuple[str, str]:
        assert self.network.atom_basis is not None
        change, _ = self.atom_sum(update.sum, messages, self.network.atom_basis)
        atoms = self.plan.sum("atoms", self.n, change, (atoms, update.share, 0))
        of_neighbor, of_center, of_edge = self.parts_of(update.embedding)
        neighbors = self.halo(self.mapped("neighbors", [(atoms, of_neighbor)]))
        self.plan.add("stage")
        centers = self.mapped(
            "centers", [(atoms, of_center)], self.bias_of(update.embedding.linear)
        )
        own = self.mapped("own", [(messages, of_edge)])
        embedded = self.gather("embedded", self.edges, own, neighbors, centers)
        hidden = self.plan.activation(embedded, "silu", update.embedding.activation.gain)
        return atoms, self.residual(update.residual, hidden, (messages, update.share, 0))
