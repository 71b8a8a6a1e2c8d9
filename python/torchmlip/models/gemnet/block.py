"""One interaction block of GemNet."""

import math

from torch import Tensor, nn

from torchmlip.models.gemnet.geometry import (
    Branch,
    EdgeExchange,
    Edges,
    Geometry,
    quadruplet_sums,
)
from torchmlip.models.gemnet.options import GemNetOptions
from torchmlip.models.gemnet.pieces import Dense, Map, Residual, Scale, activation, deep_stack
from torchmlip.ops.exchange import Halo
from torchmlip.ops.graph import Graph, sum_by_index
from torchmlip.ops.hops import HopGraph
from torchmlip.ops.mixing import Mixing
from torchmlip.ops.triplets import Triplets

HALF_ROOT = math.sqrt(0.5)


class DownProjection(nn.Module):
    """What an edge sends into the angular sums. It is zero at the cutoff, so it has no bias."""

    def __init__(self, options: GemNetOptions, outputs: int) -> None:
        super().__init__()
        self.dense = Dense(options.channels, options.channels, options.bias)
        self.filter = Map(options.basis_channels, options.channels)
        self.scale = Scale(options)
        self.down = Dense(options.channels, outputs, bias=False)

    def forward(self, messages: Tensor, basis: Tensor) -> Tensor:
        hidden = self.dense(messages)
        filtered, factor = self.scale.in_parts(hidden * self.filter(basis), hidden)
        return self.down(filtered, factor)


class UpProjection(nn.Module):
    """From an edge's angular sums to `factor` times the update of the edge and its reverse.

    The bilinear layer comes after the sums, so that it runs once for each edge.
    """

    def __init__(self, options: GemNetOptions, inputs: int, mixed: int, factor: float) -> None:
        super().__init__()
        self.is_bilinear = options.mixing == "bilinear"
        self.products = Mixing()
        self.mixing = Map(mixed * inputs if self.is_bilinear else mixed, inputs)
        self.scale = Scale(options)
        factor *= HALF_ROOT if options.symmetric else 1.0
        self.own, reverse = (
            Dense(inputs, options.channels, options.bias, factor) for _ in range(2)
        )
        self.reverse = reverse if options.symmetric else None
        self.exchange = EdgeExchange()

    def forward(self, sums: Tensor, sent: Tensor, branch: Branch, edges: Edges) -> Tensor:
        if self.is_bilinear:
            x = self.mixing(
                self.products(sums, branch.on_functions, edges.graph.offsets).flatten(1)
            )
        else:
            x = (self.mixing(branch.on_functions) * sums).sum(1)
        x, factor = self.scale.in_parts(x, sent)
        update = self.own(x, factor)
        if self.reverse is not None:
            update = update.add_(self.reverse(self.exchange.of_reverses(x, edges), factor))
        return update


class TripletUpdate(nn.Module):
    def __init__(self, options: GemNetOptions, factor: float) -> None:
        super().__init__()
        width = options.triplet_channels or max(2, options.channels // 2)
        self.down = DownProjection(options, width)
        self.sums = Triplets(options.l_max + 1)
        self.up = UpProjection(options, width, options.basis_channels, factor)

    def forward(self, messages: Tensor, branch: Branch, edges: Edges) -> Tensor:
        sent = self.down(messages, branch.on_edges)
        return self.up(self.sums(sent, branch.prepared, edges.graph), sent, branch, edges)


class QuadrupletUpdate(nn.Module):
    """The paper scales before and after the sum. All between is linear, so one factor does both."""

    def __init__(self, options: GemNetOptions, factor: float) -> None:
        super().__init__()
        width = options.quadruplet_channels
        self.down = DownProjection(options, width)
        self.exchange = EdgeExchange()
        self.filter = Map(options.basis_channels, width)
        self.sums = quadruplet_sums(options)
        self.up = UpProjection(options, width, 2 * options.basis_channels, factor)

    def forward(
        self, messages: Tensor, bases: tuple[Branch, Tensor, HopGraph], edges: Edges
    ) -> Tensor:
        branch, on_hops, graph = bases
        sent = self.down(messages, branch.on_edges)
        sums = self.sums(self.exchange(sent, edges), self.filter(on_hops), branch.prepared, graph)
        return self.up(sums, sent, branch, edges)


class EdgeEmbedding(nn.Module):
    """D(h of the neighbour ‖ h of the centre ‖ x). Each atom's parts are mapped only once."""

    def __init__(self, options: GemNetOptions, inputs: int) -> None:
        super().__init__()
        self.parts = [options.channels, options.channels, inputs]
        self.linear = Map(sum(self.parts), options.channels, options.bias)
        self.activation = activation()

    def forward(self, atoms: Tensor, x: Tensor, graph: Graph) -> Tensor:
        """`atoms` has rows for the ghosts too."""
        of_neighbor, of_center, of_edge = self.linear.weight.split(self.parts)
        centers = atoms[: graph.structures.size(0)] @ of_center
        if self.linear.bias is not None:
            centers = centers + self.linear.bias
        ends = (atoms @ of_neighbor).index_select(0, graph.neighbors)
        return self.activation(ends.add_(centers.index_select(0, graph.centers)).addmm_(x, of_edge))


class AtomSum(nn.Module):
    """factor · Res(Res(D(s Σ filtered messages)))"""

    def __init__(self, options: GemNetOptions, factor: float = 1.0) -> None:
        super().__init__()
        self.filter = Map(options.basis_channels, options.channels)
        self.scale = Scale(options)
        self.stack = deep_stack(options.channels, options.bias, factor)

    def forward(self, messages: Tensor, basis: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        """The result, and the filtered messages."""
        filtered = messages * self.filter(basis)
        sums = sum_by_index(filtered, graph.centers, graph.structures.size(0))
        return self.stack(self.scale(sums, messages)), filtered


class AtomUpdate(nn.Module):
    """Updates the atoms from the edges, and then the edges from the atoms."""

    def __init__(self, options: GemNetOptions) -> None:
        super().__init__()
        self.share = HALF_ROOT
        self.sum = AtomSum(options, self.share)
        self.halo = Halo()
        self.embedding = EdgeEmbedding(options, options.channels)
        self.residual = Residual(options.channels, options.bias, self.share)

    def forward(
        self, atoms: Tensor, messages: Tensor, basis: Tensor, graph: Graph
    ) -> tuple[Tensor, Tensor]:
        atoms = self.sum(messages, basis, graph)[0].add_(atoms, alpha=self.share)
        update = self.residual(self.embedding(self.halo(atoms, graph), messages, graph))
        return atoms, update.add_(messages, alpha=self.share)


class Block(nn.Module):
    def __init__(self, options: GemNetOptions) -> None:
        super().__init__()
        channels, factor = (
            options.channels,
            1 / math.sqrt(1 + options.triplets + options.quadruplets),
        )
        self.share = HALF_ROOT
        self.direct = Dense(channels, channels, options.bias, factor)
        self.triplets = TripletUpdate(options, factor) if options.triplets else None
        self.quadruplets = QuadrupletUpdate(options, factor) if options.quadruplets else None
        self.before_skip = Residual(channels, options.bias, self.share)
        self.after_skip = Residual(channels, options.bias)
        self.atom_update = AtomUpdate(options) if options.atom_update else None

    def forward(
        self, atoms: Tensor, messages: Tensor, basis: Tensor, geometry: Geometry
    ) -> tuple[Tensor, Tensor]:
        """`basis` is that of the atom update."""
        edges, _, triplets, quadruplets = geometry
        merged = self.direct(messages)
        if self.triplets is not None:
            assert triplets is not None
            merged = merged.add_(self.triplets(messages, triplets, edges))
        if self.quadruplets is not None:
            assert quadruplets is not None
            merged = merged.add_(self.quadruplets(messages, quadruplets, edges))
        messages = self.after_skip(self.before_skip(merged).add_(messages, alpha=self.share))
        if self.atom_update is not None:
            atoms, messages = self.atom_update(atoms, messages, basis, edges.graph)
        return atoms, messages
