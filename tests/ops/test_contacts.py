import pytest
import torch
from support.derivatives import twin_of
from torchmlip.ops.contacts import ContactFloors, pull_back
from torchmlip.ops.graph import make_graph


@pytest.fixture
def problem():
    torch.manual_seed(0)
    centers, neighbors = torch.randint(5, [200]).sort().values, torch.randint(7, [200])
    graph = make_graph(torch.arange(7) % 3, centers, neighbors, torch.zeros(6).long(), 1)
    floors = ContactFloors(["O", "H", "Si"], {"H-O": 1.0, "H-Si": 1.5, "Si-Si": 2.0})
    return floors, torch.randn(200, 3).double(), graph


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_search_equals_its_twin(problem, dtype):
    floors, vectors, graph = problem
    expected = twin_of(floors).close_edges(vectors, graph)
    assert 20 < len(expected) < 180
    assert torch.equal(floors.to(dtype).close_edges(vectors.to(dtype), graph), expected)
    assert floors(100 * vectors.to(dtype), graph) is None


def test_lengths_level_off_and_gradients_follow(problem):
    floors, vectors, graph = problem
    lifted, seeds = floors(vectors.requires_grad_(), graph), torch.randn(200, 3).double()
    limits = floors.floors[graph.species[graph.centers], graph.species[graph.neighbors]]
    assert (lifted.vectors.norm(dim=1) > 0.85 * limits).all()
    (expected,) = torch.autograd.grad(lifted.vectors, vectors, seeds)
    torch.testing.assert_close(pull_back(lifted, seeds), expected)
