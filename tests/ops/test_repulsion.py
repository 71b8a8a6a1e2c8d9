import pytest
import torch
from support.derivatives import assert_all_close, reference_of
from torchmlip.layers.added_core import AddedCore
from torchmlip.ops.envelope import envelope
from torchmlip.ops.graph import make_graph


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("order", [1, 5, 6])
def test_equals_reference(dtype, order):
    torch.manual_seed(0)
    centers, neighbors = torch.randint(5, [200]).sort().values, torch.randint(7, [200])
    graph = make_graph(torch.arange(7) % 3, centers, neighbors, torch.zeros(6).long(), 1)
    module = AddedCore(["H", "O", "Si"], 2.0, order, {}, False, None)
    vectors = torch.randn(200, 3).double()
    expected = reference_of(module)(vectors, graph)
    assert 20 < expected[1].any(1).sum() < 180  # edges on both sides of the range
    assert_all_close(module.to(dtype)(vectors.to(dtype), graph), expected)


@pytest.mark.parametrize("p", [1, 2, 5, 6, 9])
def test_the_envelope_follows_its_formula(p):
    x = torch.linspace(0, 1, 20).double()
    powers = (p + 1) * (p + 2) / 2 - p * (p + 2) * x + p * (p + 1) / 2 * x**2
    torch.testing.assert_close(envelope(x, p), 1 - x**p * powers, rtol=0, atol=1e-13)
    assert not envelope(x + 1, p).any()
