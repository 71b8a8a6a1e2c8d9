import pytest
import torch
from support.derivatives import assert_all_close, reference_of
from torchmlip.layers.added_core import AddedCore, SoftMinimum, contact_density
from torchmlip.ops.contacts import pair_table
from torchmlip.ops.extent import Extent
from torchmlip.ops.graph import make_graph
from torchmlip.training.short_range import FLOOR_PER_SHORTEST, contact_onsets

ELEMENTS, FLOORS = ["O", "H", "Si"], {"H-O": 1.0, "H-Si": 1.5, "Si-Si": 2.0}


@pytest.fixture
def problem():
    torch.manual_seed(0)
    centers, neighbors = torch.randint(5, [200]).sort().values, torch.randint(7, [200])
    graph = make_graph(torch.arange(7) % 3, centers, neighbors, torch.zeros(6).long(), 1)
    return SoftMinimum(pair_table(ELEMENTS, FLOORS)), torch.randn(200, 3).double(), graph


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_search_equals_its_reference(problem, dtype):
    floors, vectors, graph = problem
    expected = reference_of(floors.close_edges)(vectors, graph)
    assert 20 < len(expected) < 180
    assert torch.equal(floors.to(dtype).close_edges(vectors.to(dtype), graph), expected)
    assert floors(100 * vectors.to(dtype), graph) is None


def test_lengths_level_off_and_gradients_follow(problem):
    floors, vectors, graph = problem
    lifted, seeds = floors(vectors.requires_grad_(), graph), torch.randn(200, 3).double()
    limits = floors.close_edges.limits[graph.species[graph.centers], graph.species[graph.neighbors]]
    assert (lifted.vectors.norm(dim=1) > 0.9499 * limits).all()
    (expected,) = torch.autograd.grad(lifted.vectors, vectors, seeds)
    found = (lifted.jacobians @ seeds[lifted.close, :, None])[..., 0]
    torch.testing.assert_close(seeds.index_copy(0, lifted.close, found), expected)


def test_the_network_stays_near_its_trained_distances_and_is_left_alone_there():
    """Trained networks have plunged by thousands of eV at 0.8 of their shortest distance."""
    shortest, shares = 1.9, torch.tensor([0.1, 0.5, 0.8, 0.95, 1.0]).double()
    floors, zeros = (
        contact_onsets(["Si"], {"Si-Si": shortest}, FLOOR_PER_SHORTEST),
        torch.zeros(5).long(),
    )
    graph = make_graph(zeros[:2], zeros, zeros + 1, zeros[:2], 1)
    vectors = shortest * shares[:, None] * torch.tensor([0.6, 0.0, 0.8]).double()
    lifted = SoftMinimum(pair_table(["Si"], floors))(vectors, graph)
    assert lifted.vectors.norm(dim=1).min() > 0.85 * shortest
    assert lifted.close.tolist() == [0, 1, 2]
    _, gradients = AddedCore(["Si"], 5.0, 5, floors, False, None)(vectors, graph)
    assert gradients.any(1).tolist() == [True, True, True, False, False]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_crowding_and_its_gradients_equal_the_reference(problem, dtype):
    _, vectors, graph = problem
    density = contact_density(ELEMENTS, FLOORS, 3.0)
    expected = reference_of(density)(vectors.requires_grad_(), graph)
    gradients = torch.autograd.grad(expected.sum(), vectors)[0]
    density, vectors = density.to(dtype), vectors.detach().to(dtype)
    found = [density(vectors, graph), density.gradients(vectors, graph)]
    assert_all_close(found, [expected.detach(), gradients])


@pytest.mark.parametrize(
    ("length", "cutoff", "count"), [(2.0, 5.0, 1), (2.6, 5.0, 1 / 8), (3.2, 5.0, 0), (2.6, 2.6, 0)]
)
def test_a_neighbour_counts_from_one_at_its_floor_to_none_by_the_cutoff(length, cutoff, count):
    zero = torch.zeros(1).long()
    graph = make_graph(torch.tensor([2, 2]), zero, zero + 1, zero, 1)
    vectors = torch.tensor([[0, length, 0]], dtype=torch.float64)
    assert contact_density(ELEMENTS, FLOORS, cutoff)(vectors, graph).item() == pytest.approx(count)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_extent_equals_its_reference(problem, dtype):
    _, vectors, graph = problem
    extent = Extent(pair_table(ELEMENTS, FLOORS), 3.0)
    expected = reference_of(extent)(vectors, graph)
    assert expected[0] > 1
    found = extent.to(dtype)(vectors.to(dtype), graph)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)
