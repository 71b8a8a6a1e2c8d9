import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support.derivatives import assert_all_close, assert_threads_agree_and_repeat, derivatives
from support.edge_problems import CUTOFF, EdgeProblem
from torchmlip.ops.convolution import Convolution
from torchmlip.ops.message import Message


def problem_of(edge_counts, channels, has_vectors=True, intervals=0):
    return EdgeProblem(Message(CUTOFF, has_vectors), edge_counts, channels, intervals)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("intervals", [0, 9])
@pytest.mark.parametrize("has_vectors", [False, True])
def test_equals_reference_to_second_order(instruction_set, dtype, intervals, has_vectors):
    problem_of([3, 0, 16, 65, 1, 17], 37, has_vectors, intervals).assert_equals_reference(dtype)


@given(
    edge_counts=st.lists(st.integers(0, 140), max_size=9),
    channels=st.integers(1, 70),
    has_vectors=st.booleans(),
    intervals=st.sampled_from([0, 1, 20]),
)
def test_any_shape_equals_reference(edge_counts, channels, has_vectors, intervals):
    problem_of(edge_counts, channels, has_vectors, intervals).assert_equals_reference()


def test_it_is_the_convolution_of_its_paths():
    problem = problem_of([4, 9, 2], 5, intervals=6)
    general = copy.deepcopy(problem)
    general.module.__class__ = Convolution
    assert_all_close(*(derivatives(p.function(), p.inputs) for p in (problem, general)))


@pytest.mark.parametrize("wanted", [(0,), (1,), (2,), (0, 1)])
def test_each_gradient_alone(instruction_set, wanted):
    problem = problem_of([5, 0, 70], 20, intervals=7)
    found = []
    for reference in (False, True):
        inputs = [x.clone().requires_grad_(n in wanted) for n, x in enumerate(problem.inputs)]
        total = problem.function(reference)(*inputs).sin().sum()
        found.append(torch.autograd.grad(total, [inputs[n] for n in wanted]))
    assert_all_close(*found)


def test_threads_agree_and_repeat(set_threads):
    problem = problem_of([7, 30, 0, 12] * 6, 24, intervals=9)
    assert_threads_agree_and_repeat(
        set_threads, lambda: derivatives(problem.function(), problem.inputs)
    )


def test_a_source_of_another_width_is_refused():
    problem = problem_of([2], 16)
    with pytest.raises(RuntimeError, match="two scalars, and perhaps a vector"):
        problem.function()(problem.inputs[0][:, :4], *problem.inputs[1:])
