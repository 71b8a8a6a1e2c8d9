"""The sums over triplets and quadruplets: kernel = reference = list = the definition."""

import math

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list
from scipy.special import eval_legendre, lpmv
from support.derivatives import (
    assert_all_close,
    assert_threads_agree_and_repeat,
    derivatives,
    reference_of,
)
from support.structures import ethanol, thin
from torchmlip.data.batches import find_edges
from torchmlip.models.gemnet.lists import ListedQuadruplets, ListedTriplets
from torchmlip.ops.graph import make_graph, most_edges, slot_places
from torchmlip.ops.hops import HopGraph, Hops
from torchmlip.ops.slots import to_slots
from torchmlip.ops.triplets import Triplets

CUTOFF, INT_CUTOFF = 3.0, 3.7
STRUCTURES = {
    "molecule": lambda: ethanol() + Atoms("H", [[20, 0, 0]]),
    "thin": thin,
    "crystal": lambda: bulk("C", "sc", a=2.4),  # collinear and planar everywhere
}


def graph_of(atoms, cutoff):
    centers, neighbors, vectors = find_edges(atoms, cutoff)
    zeros = torch.zeros(len(atoms)).long()
    return vectors, make_graph(zeros, centers, neighbors, zeros, 1)


def triplet_problem(module, atoms, channels):
    """A function and its inputs."""
    torch.manual_seed(0)
    vectors, graph = graph_of(atoms, CUTOFF)

    def function(features, vectors):
        units = torch.nn.functional.normalize(vectors, dim=1)
        return module(features, module.to(features.dtype).prepare(units, graph), graph)

    return function, [torch.randn(len(vectors), channels).double(), vectors]


def hop_problem(module, atoms, channels):
    torch.manual_seed(0)
    (vectors, edges), (hop_vectors, hops) = graph_of(atoms, CUTOFF), graph_of(atoms, INT_CUTOFF)
    slots = most_edges(edges) + 1

    def function(features, filters, vectors, hop_vectors):
        features, vectors = (
            to_slots(rows, slot_places(edges, slots), len(atoms), slots)
            for rows in (features, vectors)
        )
        graph = HopGraph(edges, vectors, hops, hop_vectors)
        return module(features, filters, module.prepare(graph), graph)

    filters = torch.randn(len(hop_vectors), module.degrees, channels).double()
    return function, [torch.randn(len(vectors), channels).double(), filters, vectors, hop_vectors]


def all_derivatives(problem, module, structure, channels, dtype=torch.float64):
    function, inputs = problem(module, STRUCTURES[structure](), channels)
    return derivatives(function, [x.to(dtype) for x in inputs])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("structure", "degrees", "channels", "softening"),
    [
        ("molecule", 7, 37, 0.0),
        ("thin", 5, 16, 0.7),
        ("crystal", 1, 3, 0.0),
        ("crystal", 7, 3, 0.5),
    ],
)
def test_equals_reference_to_second_order(
    instruction_set, dtype, structure, degrees, channels, softening
):
    for problem, module in [
        (triplet_problem, Triplets(degrees)),
        (hop_problem, Hops(degrees, CUTOFF, softening)),
    ]:
        expected = all_derivatives(problem, reference_of(module), structure, channels)
        assert_all_close(all_derivatives(problem, module, structure, channels, dtype), expected)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_equals_the_sum_over_a_list(structure):
    for problem, *modules in [
        (triplet_problem, Triplets(7), ListedTriplets(7)),
        (hop_problem, Hops(7, CUTOFF, 0.0), ListedQuadruplets(7, 0.0)),
        (hop_problem, Hops(5, CUTOFF, 0.91), ListedQuadruplets(5, 0.91)),
    ]:
        assert_all_close(*(all_derivatives(problem, m, structure, 2) for m in modules))


def test_threads_agree_and_repeat(set_threads):
    function, inputs = hop_problem(Hops(3, CUTOFF, 0.0), thin().repeat((2, 2, 1)), 5)
    assert_threads_agree_and_repeat(set_threads, lambda: derivatives(function, inputs))


def named_edges(atoms, cutoff):
    """In our order: centre, neighbour, the neighbour's cell, and the vector."""
    by_ase = list(zip(*neighbor_list("ijSD", atoms, cutoff), strict=True))
    centers, _, vectors = find_edges(atoms, cutoff)
    return [
        next(edge for edge in by_ase if edge[0] == center and np.allclose(edge[3], vector))
        for center, vector in zip(centers.tolist(), vectors.numpy(), strict=True)
    ]


def cosine(first, second):
    return np.clip(first @ second / np.linalg.norm(first) / np.linalg.norm(second), -1, 1)


def test_triplets_by_their_definition():
    function, inputs = triplet_problem(Triplets(7), thin(), 1)
    edges, expected = named_edges(thin(), CUTOFF), np.zeros((len(inputs[0]), 7))
    for e, (center, _, _, vector) in enumerate(edges):
        for f, (other_center, _, _, other) in enumerate(edges):
            if other_center == center and f != e:
                expected[e] += eval_legendre(np.arange(7), cosine(vector, other)) * float(
                    inputs[0][f]
                )
    np.testing.assert_allclose(function(*inputs)[:, :, 0], expected, atol=1e-12)


@pytest.mark.parametrize("is_reference", [False, True])
def test_quadruplets_by_their_definition(is_reference):
    atoms = thin()
    atoms.set_cell(atoms.cell * 1.06, scale_atoms=True)  # or images of one atom would lie on a line
    module = ListedQuadruplets(4, 1.0) if is_reference else Hops(4, CUTOFF, 0.0)
    function, inputs = hop_problem(module, atoms, 1)
    features, filters = inputs[0][:, 0].numpy(), inputs[1][:, :, 0].numpy()
    functions = [(degree, m, math.cos) for degree in range(4) for m in range(degree + 1)]
    functions += [(degree, m, math.sin) for degree, m, _ in functions if m and is_reference]
    edges, expected = named_edges(atoms, CUTOFF), np.zeros((len(features), len(functions)))
    for h, (a, b, b_cell, hop) in enumerate(named_edges(atoms, INT_CUTOFF)):
        near = [(e, (c, *cell), to_c) for e, (i, c, cell, to_c) in enumerate(edges) if i == a]
        far = [
            (f, (d, *cell + b_cell), to_d) for f, (i, d, cell, to_d) in enumerate(edges) if i == b
        ]
        for (e, c, to_c), (f, d, to_d) in ((x, y) for x in near for y in far):
            if c == (b, *b_cell) or d in (c, (a, 0, 0, 0)):
                continue
            at_a, at_b = cosine(to_c, hop), cosine(to_d, hop)
            dihedral = math.acos(cosine(np.cross(hop, to_c), np.cross(hop, to_d)))
            term = features[f] * eval_legendre(np.arange(4), at_b) @ filters[h]
            for n, (degree, m, wave) in enumerate(functions):
                fading = 1 if is_reference else (1 - at_b**2) ** (m / 2)
                expected[e, n] += (
                    (-1) ** m * lpmv(m, degree, at_a) * wave(m * dihedral) * fading * term
                )
    assert np.abs(expected).max(0).min() > 0.1
    np.testing.assert_allclose(
        function(*inputs)[:, :, 0], expected, atol=1e-5 if is_reference else 1e-10
    )


def test_slots_that_do_not_fit_are_refused():
    vectors, edges = graph_of(thin(), CUTOFF)
    graph = HopGraph(edges, torch.ones(3, 1, 3).double(), edges, vectors)
    module, filters = Hops(1, CUTOFF, 0.0), torch.ones(len(vectors), 1, 16).double()
    with pytest.raises(RuntimeError, match="do not fit each other"):
        module.kernel(torch.ones(3, 1, 16).double(), filters, module.prepare(graph), graph)
