import random

import pytest
import torch
from e3nn import o3
from hypothesis import given
from hypothesis import strategies as st
from support.derivatives import (
    assert_all_close,
    assert_threads_agree_and_repeat,
    derivatives,
    reference_of,
)
from torchmlip.layers.product import ProductBasis, product_paths
from torchmlip.ops.channels import to_blocks
from torchmlip.ops.coupling import components, coupled_degrees
from torchmlip.ops.polynomial import Polynomial


class Problem:
    """A random polynomial from 6 components to 4, the last of which has no term."""

    def __init__(self, atoms, channels, terms=60):
        torch.manual_seed(0)
        draw = random.Random(terms)
        factors = [tuple(draw.choices(range(6), k=draw.randint(1, 3))) for _ in range(terms)]
        self.module = Polynomial({(draw.randrange(3), f) for f in factors}, 6, 4)
        self.species = torch.randint(3, [atoms])
        self.inputs = [
            torch.randn(atoms, 6, channels).double(),
            torch.randn(3, len(self.module.monomials), channels).double(),
        ]

    def function(self, reference=False):
        module = reference_of(self.module) if reference else self.module
        return lambda x, coefficients: module(x, to_blocks(coefficients), self.species)

    def assert_equals_reference(self, dtype=torch.float64):
        found = derivatives(self.function(), [tensor.to(dtype) for tensor in self.inputs])
        assert_all_close(found, derivatives(self.function(reference=True), self.inputs))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_equals_reference_to_second_order(instruction_set, dtype):
    Problem(23, 21).assert_equals_reference(dtype)


@given(atoms=st.integers(0, 30), channels=st.integers(1, 70), terms=st.integers(1, 200))
def test_any_shape_equals_reference(atoms, channels, terms):
    Problem(atoms, channels, terms).assert_equals_reference()


@pytest.mark.parametrize("reference", [False, True])
def test_derivatives_equal_finite_differences(reference):
    problem = Problem(5, 2, terms=20)
    inputs = [tensor.requires_grad_() for tensor in problem.inputs]
    assert torch.autograd.gradcheck(problem.function(reference), inputs)
    assert torch.autograd.gradgradcheck(problem.function(reference), inputs)


def test_threads_agree_and_repeat(set_threads):
    problem = Problem(50, 32)
    assert_threads_agree_and_repeat(
        set_threads, lambda: derivatives(problem.function(), problem.inputs)
    )


def test_an_unknown_element_is_refused():
    problem = Problem(3, 2)
    problem.species[0] = 3
    with pytest.raises(RuntimeError, match="species must lie between 0 and 2"):
        problem.function()(*problem.inputs)


def couple(first, second, degree):
    """e3nn's product of two [atoms, 2l + 1, channels] tensors."""
    l1, l2 = first.size(1) // 2, second.size(1) // 2
    coupling = o3.wigner_3j(l1, l2, degree, dtype=torch.float64) * (2 * degree + 1) ** 0.5
    return torch.einsum("ijk,aic,ajc->akc", coupling, first, second)


@pytest.mark.parametrize("reference", [False, True])
@pytest.mark.parametrize("copies", [1, 3])
def test_each_path_of_the_product_basis_equals_e3nn(reference, copies):
    paths = product_paths(2, 2)
    # Channel p has the weight 1 on path p and 0 on the others.
    basis = ProductBasis(paths, 2, 1, len(paths), copies)
    basis.weight.data = torch.eye(len(paths)).double()[None]
    x = torch.randn(2, 9, copies, len(paths)).double()
    found = (reference_of(basis) if reference else basis)(
        x.flatten(2), torch.zeros(2).long()
    ).detach()
    middles = {}
    for number, (degrees, degree, _) in enumerate(paths):
        factors = [x[:, components(d), k % copies, number, None] for k, d in enumerate(degrees)]
        expected = factors[0] if len(degrees) == 1 else None
        if len(degrees) == 2:
            expected = couple(*factors, degree)
        elif len(degrees) == 3:
            allowed = [
                m for m in coupled_degrees(*degrees[:2]) if degree in coupled_degrees(m, degrees[2])
            ]
            middle = middles.setdefault((degrees, degree), allowed).pop(0)
            expected = couple(couple(*factors[:2], middle), factors[2], degree)
        actual = found[:, components(degree), number, None]
        sign = 1 if (actual * expected).sum() >= 0 else -1  # a path's sign is a convention
        assert_all_close([actual], [sign * expected])
    assert not any(middles.values())
