"""Whom each atom of MABNet attends to, and with what weight. All layers share that.

Edges lie in a table of [owned, slots], whose slot 0 is the atom's edge to itself. Tables grow with
the busiest atom, and nothing is ever cut off.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.layers.elements import radii_of
from torchmlip.models.mabnet.options import MABNetOptions
from torchmlip.ops.envelope import envelope
from torchmlip.ops.exchange import Halo
from torchmlip.ops.graph import Graph, most_edges, slot_places, sum_by_index
from torchmlip.ops.library import keep_constants
from torchmlip.ops.slots import LargestOverRanks, rows_at, to_slots

BOND_STRETCH = 1.1  # a pair counts in full up to this times the sum of its covalent radii
BOND_FADE = 0.5  # Å, and fades out over this
BEYOND_BONDS = 0.5  # Å from the end of a bond to that of attention_cutoff=bonds
DENSE_BOND = 1.6  # Å


class Slots(NamedTuple):
    neighbors: Tensor  # [owned, slots]; unused slots name the atom itself
    lengths: Tensor  # [owned, slots]; the cutoff in unused slots
    units: Tensor  # [owned, slots, 3]; zero in unused slots and slot 0


class Chosen(NamedTuple):
    rows: Tensor  # [owned, places], indices
    weights: Tensor  # [owned, places]


class Listed(NamedTuple):
    """Some places of a table [owned, places], row by row."""

    places: Tensor  # in the flattened table
    centers: Tensor
    neighbors: Tensor
    offsets: Tensor  # [owned + 1]
    weights: Tensor  # [listed, 1]


def listed(neighbors: Tensor, weights: Tensor, keeps_all: bool) -> Listed:
    """Those with a weight. Finding them would make a GPU wait, so there it `keeps_all`."""
    places = torch.arange(weights.numel(), device=weights.device)
    if not keeps_all:
        places = (weights != 0).flatten().nonzero()[:, 0]
    centers = places // max(1, weights.size(1))
    offsets = torch.searchsorted(centers, torch.arange(weights.size(0) + 1, device=places.device))
    kept = weights.flatten().index_select(0, places)[:, None]
    return Listed(places, centers, neighbors.flatten()[places], offsets, kept)


class Neighborhoods(NamedTuple):
    atoms: Chosen  # the partners, which are also the three-body keys
    bond_edges: Tensor  # [owned, bond slots], in the flattened table of edges
    bonds: (
        Chosen  # the four-body keys, in the flattened [atoms, bond slots]; place 0 is the null key
    )


class Sizes(NamedTuple):
    """The most that an atom has of each, or a few more."""

    edges: int
    partners: int
    bonds: int
    keys: int


def edge_slots(vectors: Tensor, graph: Graph, cutoff: float, sizes: Sizes | None = None) -> Slots:
    owned = graph.structures.size(0)
    slots = 1 + (most_edges(graph) if sizes is None else sizes.edges)
    places = slot_places(graph, slots) + 1
    lengths = torch.linalg.vector_norm(vectors, dim=1)
    neighbors = torch.arange(owned, device=places.device).repeat_interleave(slots)
    table = vectors.new_full([owned, slots], cutoff)
    table[:, 0] = 0
    return Slots(
        neighbors.index_copy_(0, places, graph.neighbors).view(owned, slots),
        table.flatten().index_copy(0, places, lengths).view(owned, slots),
        to_slots(vectors / lengths[:, None], places, owned, slots),
    )


class Fading(nn.Module):
    """1 at length 0, and exactly 0 from the radius on."""

    def __init__(self, options: MABNetOptions, radius: float) -> None:
        super().__init__()
        self.radius, self.is_cosine = radius, options.envelope == "cosine"

    def forward(self, lengths: Tensor) -> Tensor:
        if self.is_cosine:  # (1 + cos) / 2, without its cancellation
            return torch.sin(
                (self.radius - lengths).clamp(min=0) * (0.5 * math.pi / self.radius)
            ).square()
        return envelope(lengths / self.radius)


def most_in_a_row(weights: Tensor) -> int:
    return int((weights > 0).sum(1).max()) if weights.size(0) > 0 else 0


def packed(index: Tensor, weights: Tensor, places: int) -> Chosen:
    """The entries of each row that have a weight, first and in their order, in `places` columns."""
    missing = [0, max(0, places - weights.size(1))]
    index, weights = nn.functional.pad(index, missing), nn.functional.pad(weights, missing)
    order = (weights <= 0).byte().sort(stable=True, dim=1)[1][:, :places]
    return Chosen(index.gather(1, order), weights.gather(1, order))


def with_null_key(keys: Chosen, weights: Tensor) -> Chosen:
    index = nn.functional.pad(keys.rows, [1, 0])
    return Chosen(index, torch.cat([weights[:, None], keys.weights], 1))


class LocalNeighborhoods(nn.Module):
    """The atoms within a soft ball, and the bonds that start at them."""

    outer_radii: Tensor
    fades: Tensor
    ball_radii: Tensor

    def __init__(self, options: MABNetOptions, elements: list[str]) -> None:
        super().__init__()
        self.has_bonds = options.body_order == 4
        self.fading = Fading(options, 1.0)
        self.largest, self.halo = LargestOverRanks(), Halo()
        radii = radii_of(elements)
        outer = (BOND_STRETCH * (radii[:, None] + radii) + BOND_FADE).clamp(max=options.cutoff)
        fades = (outer / 2).clamp(max=BOND_FADE)
        if options.bond_radii is not None:
            outer.fill_(options.bond_radii[1])
            fades.fill_(options.bond_radii[1] - options.bond_radii[0])
        balls = outer + BEYOND_BONDS
        if options.attention_cutoff != "bonds":
            balls.fill_(options.attention_cutoff or options.cutoff)
        balls = balls.clamp(max=options.cutoff)
        keep_constants(self, outer_radii=outer, fades=fades, ball_radii=balls)

    def bond_weights(self, slots: Slots, graph: Graph) -> Tensor:
        """[owned, slots], and zero for an atom's edge to itself."""
        ends = graph.species[slots.neighbors]
        outer, fades = self.outer_radii[ends[:, :1], ends], self.fades[ends[:, :1], ends]
        t = ((outer - slots.lengths) / fades).clamp(0.0, 1.0) * (slots.lengths > 0)
        return t**3 * (10 + t * (6 * t - 15))

    def sizes(self, vectors: Tensor, graph: Graph) -> Sizes | None:
        """All at once, since the host must wait for a GPU each time. Ghosts' bonds are unknown."""
        owned = graph.structures.size(0)
        if vectors.is_cpu or owned == 0 or owned != graph.species.size(0):
            return None
        lengths = torch.linalg.vector_norm(vectors.detach(), dim=1) * (1 - 1e-5)  # for rounding
        first, second = graph.species[graph.centers], graph.species[graph.neighbors]
        is_partner = (lengths < self.ball_radii[first, second]).long()
        bonds = sum_by_index(
            (lengths < self.outer_radii[first, second]).long(), graph.centers, owned
        )
        partners = 1 + sum_by_index(is_partner, graph.centers, owned)
        keys = bonds.index_add(0, graph.centers, is_partner * bonds[graph.neighbors])
        most: list[int] = (
            torch.stack([graph.offsets.diff(), partners, bonds, keys]).amax(1).tolist()
        )
        return Sizes(most[0], most[1], most[2], most[3])

    def forward(self, slots: Slots, graph: Graph, sizes: Sizes | None = None) -> Neighborhoods:
        ends = graph.species[slots.neighbors]
        weights = self.fading(slots.lengths / self.ball_radii[ends[:, :1], ends])
        partners = most_in_a_row(weights) if sizes is None else sizes.partners
        atoms = packed(slots.neighbors, weights, max(1, partners))
        if not self.has_bonds:
            return Neighborhoods(atoms, atoms.rows, atoms)
        weights = self.bond_weights(slots, graph)
        count = max(1, self.largest(most_in_a_row(weights) if sizes is None else sizes.bonds))
        edges = torch.arange(weights.numel(), device=weights.device).view(weights.shape)
        own = packed(edges, weights, count)
        weights = rows_at(self.halo(own.weights, graph), atoms.rows) * atoms.weights[:, :, None]
        index = atoms.rows[:, :, None] * count + torch.arange(count, device=weights.device)
        most_keys = most_in_a_row(weights.flatten(1)) if sizes is None else sizes.keys
        keys = packed(index.flatten(1), weights.flatten(1), most_keys)
        return Neighborhoods(
            atoms, own.rows, with_null_key(keys, weights.new_ones(weights.size(0)))
        )


class DenseNeighborhoods(nn.Module):
    """The paper's: all atoms of the structure, and its shortest bonds. There must be no ghosts."""

    def __init__(self, options: MABNetOptions) -> None:
        super().__init__()
        self.budget, self.budget_per_atom = options.budget
        self.bond_length = min(
            options.cutoff, options.bond_radii[1] if options.bond_radii else DENSE_BOND
        )

    def sizes(self, vectors: Tensor, graph: Graph) -> Sizes | None:
        return None

    def forward(self, slots: Slots, graph: Graph, known: Sizes | None = None) -> Neighborhoods:
        owned, count = slots.lengths.shape
        sizes = sum_by_index(
            torch.ones_like(graph.structures), graph.structures, graph.structure_count
        )
        firsts, places = (
            sizes.cumsum(0) - sizes,
            torch.arange(max(1, int(sizes.max())), device=sizes.device),
        )
        is_member = places < sizes[:, None]  # [structures, most atoms]
        members = (firsts[:, None] + places) * is_member
        atoms = Chosen(
            members[graph.structures], is_member[graph.structures].to(slots.lengths.dtype)
        )

        # An even budget never parts the two directions of a bond, which are equally long.
        budgets = (self.budget + self.budget_per_atom * sizes.double()).long() // 2 * 2
        edges = torch.arange(owned * count, device=sizes.device).view(owned, count)
        lengths = slots.lengths.detach().masked_fill(slots.lengths == 0, self.bond_length)
        lengths = nn.functional.pad(lengths, [0, 0, 0, 1], value=self.bond_length)
        candidates = lengths[members.masked_fill(~is_member, owned)].flatten(1)
        shortest, order = candidates.sort(1)
        ranks = torch.arange(order.size(1), device=sizes.device)
        is_key = (shortest < self.bond_length) & (ranks < budgets[:, None])
        index = (members[:, :, None] * count + torch.arange(count, device=sizes.device)).flatten(1)
        keys = packed(index.gather(1, order), is_key.to(lengths.dtype), most_in_a_row(is_key))
        keys = with_null_key(keys, (budgets - is_key.sum(1) + (budgets == 0)).to(lengths.dtype))
        return Neighborhoods(
            atoms, edges, Chosen(keys.rows[graph.structures], keys.weights[graph.structures])
        )
