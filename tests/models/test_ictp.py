from itertools import product as all_of

import pytest
import torch
from scipy.spatial.transform import Rotation
from support.models import CASES, STATISTICS, batch_of, randomised
from support.structures import ethanol, thin
from torch.testing import assert_close
from torchmlip import MLIPError
from torchmlip.layers.coupled_product import independent_paths
from torchmlip.models.ictp.cartesian import contract, irreducible_tensor, product
from torchmlip.models.ictp.cartesian_network import cartesian_energies
from torchmlip.models.ictp.products import cartesian_paths, chains
from torchmlip.models.potential import Potential
from torchmlip.models.registry import resolve_options

TRIANGLES = [t for t in all_of(range(5), repeat=3) if abs(t[0] - t[1]) <= t[2] <= t[0] + t[1]]
UNITS = torch.nn.functional.normalize(
    torch.randn(2, 9, 3, generator=torch.Generator().manual_seed(0)).double(), dim=2
)
IDENTITY = torch.eye(3).double()


def options_of(**values):
    return resolve_options({"architecture": "ictp", **values})


@pytest.mark.parametrize(
    ("values", "count"),
    [
        ({"variant": "full"}, 2_774_800),
        ({}, 2_736_400),
        ({"variant": "sym+lt"}, 2_648_080),
        ({"channels": 32, "symmetric": False}, 111_216),
        ({"channels": 32, "coupled": True, "product_channels": 8}, 96_720),
        ({"channels": 32, "hidden_l": 1}, 79_792),
    ],
)
def test_parameter_counts_for_three_elements(values, count):
    assert Potential(options_of(preset="paper", **values), STATISTICS).parameter_count() == count


def test_the_sizes_of_the_product_bases():
    def sizes(symmetric):
        return [len(chains(3, rank, 3, symmetric)) for rank in range(4)]

    assert sizes(False) == [28, 43, 50, 43]
    assert sizes(True) == [20, 27, 32, 27]
    for symmetric in (False, True):
        degrees = [p.degree for p in independent_paths(cartesian_paths(3, 3, 3, symmetric))[0]]
        assert [degrees.count(rank) for rank in range(4)] == [13, 16, 20, 19]


def test_a_variant_sets_the_switches_and_is_not_stored():
    stored = options_of(variant="sym+lt").model_dump()
    assert (stored["coupled"], stored["product_channels"], "variant" in stored) == (True, 8, False)
    assert options_of(variant="sym+lt", product_channels=16).product_channels == 16
    with pytest.raises(MLIPError, match="variant=full means symmetric=False"):
        options_of(variant="full", symmetric=True)
    with pytest.raises(MLIPError, match=r"model\.variant"):
        options_of(variant="lt")


def test_the_first_tensors_and_products_by_hand():
    u, w = UNITS[:, 0]
    assert_close(irreducible_tensor(u, 2), (3 * u.outer(u) - IDENTITY) / 2)
    traces = sum(torch.einsum(f"{rule}->abc", u, IDENTITY) for rule in ("a,bc", "b,ca", "c,ab"))
    assert_close(irreducible_tensor(u, 3), (5 * torch.einsum("a,b,c", u, u, u) - traces) / 2)
    assert_close(product(u, 1, w, 1, 0), u @ w)
    assert_close(product(u, 1, w, 1, 1), torch.linalg.cross(u, w))
    assert_close(product(u, 1, w, 1, 2), 0.75 * (u.outer(w) + w.outer(u)) - u @ w * IDENTITY / 2)
    with pytest.raises(ValueError, match="no product of rank 3"):
        product(u, 1, w, 1, 3)


def general_tensor(units, rank):
    return irreducible_tensor(units, rank).sum(0)  # nine directions span any rank up to four


@pytest.mark.parametrize(("l1", "l2", "l3"), TRIANGLES)
def test_products_are_irreducible_and_equivariant(l1, l2, l3):
    def of(units):
        return product(general_tensor(units[0], l1), l1, general_tensor(units[1], l2), l2, l3)

    result, odd = of(UNITS), (l1 + l2 + l3) % 2
    assert result.abs().max() > 1e-3
    for axis in range(l3 - 1):
        assert_close(result, result.transpose(axis, axis + 1))
        assert result.diagonal(0, axis, axis + 1).sum(-1).abs().max() < 1e-11
    mirror = -torch.from_numpy(Rotation.from_rotvec([0.3, -1.1, 0.8]).as_matrix())
    for _ in range(l3):
        result = torch.tensordot(result, mirror, ([0], [0]))
    assert_close(of(UNITS @ mirror), -result if odd else result)

    collinear = product(*[x for r in (l1, l2) for x in (irreducible_tensor(UNITS[0], r), r)], l3)
    assert_close(collinear, irreducible_tensor(UNITS[0], l3) * (1 - odd))


@pytest.mark.parametrize("rank", range(5))
def test_a_tensor_contracted_with_its_vector_is_one(rank):
    tensor = irreducible_tensor(UNITS[0], rank)
    for left in range(rank, 0, -1):
        tensor = contract(tensor, left, UNITS[0], 1, 1)
    assert_close(tensor, torch.ones(9).double())


@pytest.mark.parametrize(
    "values",
    [CASES[case] for case in CASES if case.startswith("ictp")]
    + [{"architecture": "ictp", "channels": 3, "hidden_l": 3, "symmetric": False, "coupled": True}]
    + [{"architecture": "ictp", "channels": 3, "layers": 1, "l_max": 4}],
    ids=str,
)
def test_the_fast_model_equals_the_cartesian_one(values):
    potential = randomised(values).potential()
    batch = batch_of(potential, [ethanol(), thin()])
    vectors, network = batch.vectors.requires_grad_(), potential.network
    fast = network(vectors, batch.graph).energies
    plain = cartesian_energies(
        network.state_dict(), potential.options, STATISTICS.mean_neighbors, vectors, batch.graph
    )
    gradients = [torch.autograd.grad(energies.sum(), vectors)[0] for energies in (fast, plain)]
    assert gradients[1].abs().max() > 1e-3
    assert_close(fast, plain, rtol=0, atol=1e-12)
    assert_close(*gradients, rtol=0, atol=1e-12)
