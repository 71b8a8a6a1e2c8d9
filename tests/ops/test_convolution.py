import pytest
import torch
from e3nn import o3
from hypothesis import given
from hypothesis import strategies as st
from support.derivatives import (
    assert_all_close,
    assert_threads_agree_and_repeat,
    derivatives,
)
from support.edge_problems import CUTOFF, EdgeProblem
from torchmlip.ops.convolution import Convolution, Path
from torchmlip.ops.coupling import clebsch_gordan, components, even_paths
from torchmlip.ops.graph import sum_by_index


class Problem(EdgeProblem):
    def __init__(
        self, edge_counts, channels, source_degree=1, edge_degree=3, intervals=0, apart=False
    ):
        self.degrees = even_paths(source_degree, edge_degree)
        paths, next_output = [], 0
        for l1, l2, l3 in self.degrees:
            paths.append(Path(l1**2, next_output if apart else l3**2, clebsch_gordan(l1, l2, l3)))
            next_output += 2 * l3 + 1
        super().__init__(Convolution(paths, CUTOFF), edge_counts, channels, intervals)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("intervals", [0, 9])
@pytest.mark.parametrize("degrees", [(0, 0), (1, 3), (4, 4)])
def test_equals_reference_to_second_order(instruction_set, dtype, intervals, degrees):
    Problem([3, 0, 16, 65, 1, 17], 21, *degrees, intervals).assert_equals_reference(dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tables_with_a_joint_equal_the_reference(instruction_set, dtype):
    problem = Problem([3, 0, 17, 9], 5, 1, 2, intervals=14)
    problem.joint = (2.9, 6)
    problem.assert_equals_reference(dtype)


@given(
    edge_counts=st.lists(st.integers(0, 140), max_size=9),
    channels=st.integers(1, 70),
    source_degree=st.integers(0, 2),
    edge_degree=st.integers(0, 3),
    intervals=st.sampled_from([0, 1, 20]),
    apart=st.booleans(),
)
def test_any_shape_equals_reference(
    edge_counts, channels, source_degree, edge_degree, intervals, apart
):
    Problem(
        edge_counts, channels, source_degree, edge_degree, intervals, apart
    ).assert_equals_reference()


def test_many_atoms_with_few_edges():
    Problem([1, 0] * 600, 48, 0, 1).assert_equals_reference()


def test_one_source_row_serves_all_atoms():
    problem = Problem([4, 9, 2], 5, intervals=6)
    problem.inputs[0] = problem.inputs[0][:1]
    problem.assert_equals_reference()


@pytest.mark.parametrize("reference", [False, True])
@pytest.mark.parametrize("degrees", [(2, 3), (1, 4)])
def test_equals_e3nn(reference, degrees):
    problem = Problem([5, 7], 3, *degrees, apart=True)
    (source, vectors, weights), graph = problem.inputs, problem.graph
    expected = []
    for (l1, l2, l3), weight in zip(problem.degrees, weights.unbind(1), strict=True):
        harmonics = o3.spherical_harmonics(l2, vectors, normalize=True, normalization="component")
        coupling = o3.wigner_3j(l1, l2, l3, dtype=torch.float64) * (2 * l3 + 1) ** 0.5
        coupling = coupling * coupling[l1, l2, l3].sign()
        gathered = source[graph.neighbors, components(l1)]
        messages = torch.einsum("ijk,eic,ej,ec->ekc", coupling, gathered, harmonics, weight)
        expected.append(sum_by_index(messages, graph.centers, 2))
    assert_all_close([problem.function(reference)(*problem.inputs)], [torch.cat(expected, 1)])


@pytest.mark.parametrize("reference", [False, True])
@pytest.mark.parametrize("intervals", [0, 3])
def test_derivatives_equal_finite_differences(reference, intervals):
    problem = Problem([2, 0, 3], 2, 1, 1 if reference else 3, intervals)
    inputs = [tensor.requires_grad_() for tensor in problem.inputs]
    assert torch.autograd.gradcheck(problem.function(reference), inputs, fast_mode=reference)
    assert torch.autograd.gradgradcheck(problem.function(reference), inputs, fast_mode=reference)


@pytest.mark.parametrize("intervals", [0, 9])
def test_threads_agree_and_repeat(set_threads, intervals):
    problem = Problem([30, 0, 5] * 20, 32, intervals=intervals)
    assert_threads_agree_and_repeat(
        set_threads, lambda: derivatives(problem.function(), problem.inputs)
    )


def test_strided_inputs():
    problem = Problem([4, 9], 16)
    problem.inputs = [tensor.mT.contiguous().mT for tensor in problem.inputs]
    problem.assert_equals_reference()


def test_a_third_derivative_is_refused():
    problem = Problem([3], 2)
    vectors = problem.inputs[1].requires_grad_()
    (first,) = torch.autograd.grad(
        problem.function()(*problem.inputs).sum(), vectors, create_graph=True
    )
    with pytest.raises(RuntimeError, match="first and second derivatives only"):
        torch.autograd.grad(first.square().sum(), vectors, create_graph=True)


@pytest.mark.parametrize("field", ["neighbors", "species", "offsets"])
def test_indices_out_of_range_are_refused(field):
    problem = Problem([3, 2], 2, intervals=4)
    getattr(problem.graph, field)[1] = 99
    with pytest.raises(RuntimeError, match=f"{field} must"):
        problem.function()(*problem.inputs)
