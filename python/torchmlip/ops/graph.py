"""The graph that every model reads, and the step from edge gradients to forces and virials."""

from typing import NamedTuple

import torch
from torch import Tensor

NEIGHBOR_TIE = 0.01  # Å²


class Graph(NamedTuple):
    """Atoms are the owned ones, then the ghosts. Edges are sorted by centre, which is owned."""

    species: Tensor  # [atoms], indices into the model's elements
    centers: Tensor  # [edges]
    neighbors: Tensor  # [edges]
    offsets: Tensor  # [owned + 1], atom a is the centre of the edges offsets[a] .. offsets[a + 1]
    structures: Tensor  # [owned], the structure of a batch that each atom belongs to
    structure_count: int
    # [owned]; where given, the gradients are those of Σ weight × energy
    energy_weights: Tensor | None = None
    # [edges, 3]; given where the network is shown other lengths, for matching an edge's reverse
    true_vectors: Tensor | None = None


def make_graph(
    species: Tensor, centers: Tensor, neighbors: Tensor, structures: Tensor, structure_count: int
) -> Graph:
    firsts = torch.arange(structures.size(0) + 1, device=centers.device)
    offsets = torch.searchsorted(centers, firsts)
    return Graph(species, centers, neighbors, offsets, structures, structure_count)


def centers_of(offsets: Tensor, rows: int) -> Tensor:
    return torch.searchsorted(offsets, torch.arange(rows, device=offsets.device), right=True) - 1


def owned_species(graph: Graph) -> Tensor:
    return graph.species[: graph.structures.size(0)]


def most_edges(graph: Graph) -> int:
    return int(graph.offsets.diff().max()) if graph.structures.size(0) > 0 else 0


def slot_places(graph: Graph, slots: int) -> Tensor:
    """Each edge's place in a flattened table of [owned, slots]."""
    edges = torch.arange(graph.centers.size(0), device=graph.centers.device)
    return graph.centers * slots + edges - graph.offsets[graph.centers]


def sum_by_index(values: Tensor, index: Tensor, count: int) -> Tensor:
    shape = list(values.shape)
    shape[0] = count
    return values.new_zeros(shape).index_add(0, index, values)


def forces_from(gradients: Tensor, graph: Graph) -> Tensor:
    """[atoms, 3] from dE/d(edge vector), each vector being neighbour minus centre."""
    # With atoms along the last axis, index_add runs one tight loop instead of one call per edge.
    by_axis = gradients.t()
    forces = by_axis.new_zeros([3, graph.species.size(0)]).index_add(1, graph.centers, by_axis)
    return forces.index_add(1, graph.neighbors, by_axis, alpha=-1).t().contiguous()


def strain_gradients_from(gradients: Tensor, vectors: Tensor, graph: Graph) -> Tensor:
    """Each atom's share of dE/d(strain), [atoms, 3, 3]. An edge gives half to either end."""
    outer = (vectors.t()[:, None] * gradients.t()[None]).flatten(0, 1)  # [9, edges]
    sums = outer.new_zeros([9, graph.species.size(0)]).index_add(1, graph.centers, outer)
    tensors = sums.index_add(1, graph.neighbors, outer).t().reshape(-1, 3, 3)
    return 0.25 * (tensors + tensors.transpose(1, 2))


def with_edges(graph: Graph, kept: Tensor) -> Graph:
    """The same atoms with some of the edges, given by rising indices."""
    centers, neighbors = graph.centers[kept], graph.neighbors[kept]
    fewer = make_graph(graph.species, centers, neighbors, graph.structures, graph.structure_count)
    true_vectors = graph.true_vectors
    if true_vectors is not None:
        fewer = with_true_vectors(fewer, true_vectors[kept])
    return with_energy_weights(fewer, graph.energy_weights)


def with_energy_weights(graph: Graph, energy_weights: Tensor | None) -> Graph:
    species, centers, neighbors, offsets, structures, count, _, vectors = graph
    return Graph(species, centers, neighbors, offsets, structures, count, energy_weights, vectors)


def with_true_vectors(graph: Graph, true_vectors: Tensor | None) -> Graph:
    species, centers, neighbors, offsets, structures, count, weights, _ = graph
    return Graph(species, centers, neighbors, offsets, structures, count, weights, true_vectors)


def shorter_edges(
    vectors: Tensor, graph: Graph, length: float, reach: float
) -> tuple[Tensor, Graph]:
    """The edges under `length`, of a graph that has all under `reach`."""
    if length >= reach:
        return vectors, graph
    kept = (vectors.detach().square().sum(1) < length * length).nonzero()[:, 0]
    return vectors.index_select(0, kept), with_edges(graph, kept)


def nearest_edges(
    vectors: Tensor, graph: Graph, count: int, tie: float = NEIGHBOR_TIE
) -> Tensor | None:
    """The indices of each atom's `count` shortest edges, or None if no atom has more.

    Edges within `tie` Å² of the last one's squared length stay too, so that neither the order of
    the atoms nor rounding chooses among equivalent neighbours.
    """
    most = most_edges(graph)
    if most <= count:
        return None
    squares = vectors.detach().square().sum(1)
    by_atom = squares.new_full([graph.structures.size(0), most], float("inf"))
    by_atom.view(-1).index_copy_(0, slot_places(graph, most), squares)
    limits = by_atom.kthvalue(count, 1)[0] + tie
    return (squares <= limits[graph.centers]).nonzero()[:, 0]
