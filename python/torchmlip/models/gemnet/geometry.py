"""All that GemNet's blocks share in a step: the edges and their reverses, the hops, and the bases.

A rank holds the edges of its own atoms. It reads other edges from tables of slots, which it
exchanges like any other rows. All ranks agree on the number of slots, which grows as needed.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.models.gemnet.bases import BasisMap, DegreeBasis, EdgeBasis
from torchmlip.models.gemnet.lists import ListedQuadruplets
from torchmlip.models.gemnet.options import GemNetOptions
from torchmlip.models.gemnet.pieces import Map
from torchmlip.ops.exchange import Halo
from torchmlip.ops.graph import Graph, most_edges, shorter_edges, slot_places
from torchmlip.ops.hops import HopGraph, Hops, coincide
from torchmlip.ops.slots import LargestOverRanks, to_slots
from torchmlip.ops.triplets import Triplets


class Edges(NamedTuple):
    graph: Graph
    units: Tensor  # [edges, 3]
    slots: int  # the last is always empty
    places: Tensor  # [edges], in a table of [owned, slots]
    reverses: Tensor  # [edges], in a table of [atoms, slots]


class Branch(NamedTuple):
    """The bases of the triplets or of the quadruplets."""

    on_edges: Tensor  # g, [edges, basis channels]
    on_functions: Tensor  # ρ, [edges, angular functions, mixed channels]
    prepared: list[Tensor]  # by the angular sum


class Geometry(NamedTuple):
    edges: Edges
    basis: Tensor  # g before any map
    triplets: Branch | None
    quadruplets: tuple[Branch, Tensor, HopGraph] | None  # with ρ^C, [hops, degrees, basis channels]


class EdgeExchange(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.halo = Halo()

    def forward(self, rows: Tensor, edges: Edges) -> Tensor:
        """[atoms, slots, width] from [edges, width]."""
        owned = edges.graph.structures.size(0)
        return self.halo(to_slots(rows, edges.places, owned, edges.slots), edges.graph)

    def of_reverses(self, rows: Tensor, edges: Edges) -> Tensor:
        return self.forward(rows, edges).flatten(0, 1).index_select(0, edges.reverses)


def quadruplet_functions(options: GemNetOptions) -> list[tuple[int, int]]:
    functions = [(degree, m) for degree in range(options.l_max + 1) for m in range(degree + 1)]
    return functions + [f for f in functions if f[1] > 0 and options.dihedral == "reference"]


def quadruplet_sums(options: GemNetOptions) -> Hops | ListedQuadruplets:
    if options.dihedral == "reference":
        return ListedQuadruplets(options.l_max + 1, 1.0)
    return Hops(options.l_max + 1, options.cutoff, 1 - options.dihedral_eps**2)


class TripletBases(nn.Module):
    def __init__(self, options: GemNetOptions) -> None:
        super().__init__()
        functions = [(degree, 0) for degree in range(options.l_max + 1)]
        self.on_edges = Map(options.n_radial, options.basis_channels)
        self.on_functions = BasisMap(functions, options.n_radial, options.basis_channels)
        self.sums = Triplets(options.l_max + 1)

    def forward(self, basis: Tensor, by_degree: Tensor, edges: Edges) -> Branch:
        prepared = self.sums.prepare(edges.units, edges.graph)
        return Branch(self.on_edges(basis), self.on_functions(by_degree), prepared)


class QuadrupletBases(nn.Module):
    def __init__(self, options: GemNetOptions) -> None:
        super().__init__()
        count, width = options.n_radial, options.basis_channels
        self.on_edges = Map(count, width)
        self.on_functions = BasisMap(quadruplet_functions(options), count, 2 * width)
        self.hop_basis = DegreeBasis(options, options.int_cutoff)
        # The angle at b is measured from the hop's reverse, hence the sign.
        self.on_hops = BasisMap(
            [(degree, 0) for degree in range(options.l_max + 1)], count, width, -1
        )
        self.sums = quadruplet_sums(options)

    def forward(
        self, basis: Tensor, by_degree: Tensor, graph: HopGraph
    ) -> tuple[Branch, Tensor, HopGraph]:
        on_functions = self.on_functions(by_degree)
        branch = Branch(self.on_edges(basis), on_functions, self.sums.prepare(graph))
        lengths = torch.linalg.vector_norm(graph.hop_vectors, dim=1)
        return branch, self.on_hops(self.hop_basis(lengths)), graph


class GeometryBuilder(nn.Module):
    def __init__(self, options: GemNetOptions) -> None:
        super().__init__()
        self.cutoff, self.int_cutoff, self.reach = options.cutoff, options.int_cutoff, options.reach
        self.largest, self.exchange = LargestOverRanks(), EdgeExchange()
        self.basis, self.by_degree = EdgeBasis(options), DegreeBasis(options, options.cutoff)
        self.triplets = TripletBases(options) if options.triplets else None
        self.quadruplets = QuadrupletBases(options) if options.quadruplets else None

    def forward(self, all_vectors: Tensor, all_pairs: Graph) -> Geometry:
        vectors, graph = shorter_edges(all_vectors, all_pairs, self.cutoff, self.reach)
        lengths = torch.linalg.vector_norm(vectors, dim=1)
        slots = self.largest(most_edges(graph)) + 1
        places = slot_places(graph, slots)
        edges = Edges(graph, vectors / lengths[:, None], slots, places, places)
        true_vectors = graph.true_vectors  # never given with quadruplets
        true_vectors = vectors if true_vectors is None else true_vectors
        slot_vectors = self.exchange(true_vectors, edges)
        # A vector names a neighbour and its image at once. Rounding at the cutoff can leave an edge
        # without a reverse; it then reads the empty slot, as a reverse would send zero there.
        is_reverse = coincide(slot_vectors.detach()[graph.neighbors], -true_vectors[:, None])
        is_reverse[:, -1] = True
        reverses = graph.neighbors * slots + is_reverse.byte().argmax(1)
        edges = Edges(graph, edges.units, slots, places, reverses)

        basis, by_degree = self.basis(lengths), self.by_degree(lengths)
        triplets: Branch | None = None
        quadruplets: tuple[Branch, Tensor, HopGraph] | None = None
        if self.triplets is not None:
            triplets = self.triplets(basis, by_degree, edges)
        if self.quadruplets is not None:
            hop_vectors, hops = shorter_edges(all_vectors, all_pairs, self.int_cutoff, self.reach)
            hop_graph = HopGraph(graph, slot_vectors, hops, hop_vectors)
            quadruplets = self.quadruplets(basis, by_degree, hop_graph)
        return Geometry(edges, basis, triplets, quadruplets)
