import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support.derivatives import (
    assert_all_close,
    assert_threads_agree_and_repeat,
    derivatives,
    reference_of,
)
from torchmlip.ops.linear import ChannelMap


class Problem:
    def __init__(self, atoms, counts, channels, width, elements):
        torch.manual_seed(0)
        self.module, self.species = ChannelMap(counts), torch.randint(3, [atoms])
        rows = sum((2 * degree + 1) * count for degree, count in enumerate(counts))
        self.inputs = [
            torch.randn(atoms, rows, channels).double(),
            torch.randn(elements, sum(counts), channels, width).double(),
        ]

    def function(self, reference=False):
        module = reference_of(self.module) if reference else self.module
        return lambda x, matrices: module(x, matrices, self.species)

    def assert_equals_reference(self, dtype=torch.float64):
        found = derivatives(self.function(), [tensor.to(dtype) for tensor in self.inputs])
        assert_all_close(found, derivatives(self.function(reference=True), self.inputs))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("elements", [1, 3])
def test_equals_reference_to_second_order(instruction_set, dtype, elements):
    Problem(83, [2, 1, 3, 1, 1], 21, 112, elements).assert_equals_reference(dtype)


@given(
    atoms=st.integers(0, 60),
    counts=st.lists(st.integers(1, 3), min_size=1, max_size=5),
    channels=st.integers(1, 70),
    width=st.integers(1, 130),
    elements=st.sampled_from([1, 3]),
)
def test_any_shape_equals_reference(atoms, counts, channels, width, elements):
    Problem(atoms, counts, channels, width, elements).assert_equals_reference()


def test_each_component_meets_the_matrices_of_its_degree_and_element():
    problem = Problem(4, [1, 2], 3, 5, 3)
    x, matrices = problem.inputs
    own = matrices[problem.species]
    scalars = torch.einsum("ac,acd->ad", x[:, 0], own[:, 0])[:, None]
    vectors = torch.einsum("amnc,ancd->amd", x[:, 1:].view(4, 3, 2, 3), own[:, 1:])
    assert_all_close([problem.function()(x, matrices)], [torch.cat([scalars, vectors], 1)])


def test_derivatives_equal_finite_differences():
    problem = Problem(3, [1, 2], 2, 3, 3)
    inputs = [tensor.requires_grad_() for tensor in problem.inputs]
    assert torch.autograd.gradcheck(problem.function(), inputs)
    assert torch.autograd.gradgradcheck(problem.function(), inputs)


def test_threads_agree_and_repeat(set_threads):
    problem = Problem(70, [1, 1], 32, 32, 3)
    assert_threads_agree_and_repeat(
        set_threads, lambda: derivatives(problem.function(), problem.inputs)
    )


def test_an_element_without_a_matrix_is_refused():
    problem = Problem(20, [1], 2, 2, 2)
    with pytest.raises(RuntimeError, match="species must lie between 0 and 1"):
        problem.function()(*problem.inputs)
