import copy

import pytest
import torch
from e3nn import o3
from hypothesis import given
from hypothesis import strategies as st
from support.derivatives import (
    assert_all_close,
    assert_threads_agree_and_repeat,
    derivatives,
    twin_of,
)
from torchmlip.ops.channels import to_weight_blocks
from torchmlip.ops.convolution import Convolution, EdgeWeights, Path
from torchmlip.ops.coupling import clebsch_gordan, components, even_paths
from torchmlip.ops.graph import make_graph, sum_by_index

CUTOFF = 4.0
PAIR_TABLES = torch.tensor([[0, 1], [2, 1]])


class Problem:
    """A random graph with two ghosts, in which atom a has edge_counts[a] edges."""

    def __init__(
        self, edge_counts, channels, source_degree=1, edge_degree=3, intervals=0, apart=False
    ):
        torch.manual_seed(0)
        owned, edges = len(edge_counts), sum(edge_counts)
        centers = torch.repeat_interleave(torch.tensor(edge_counts, dtype=torch.long))
        species, neighbors = torch.randint(2, [owned + 2]), torch.randint(owned + 2, [edges])
        self.graph = make_graph(species, centers, neighbors, torch.zeros(owned).long(), 1)
        self.degrees, self.intervals = even_paths(source_degree, edge_degree), intervals
        paths, next_output = [], 0
        for l1, l2, l3 in self.degrees:
            paths.append(Path(l1**2, next_output if apart else l3**2, clebsch_gordan(l1, l2, l3)))
            next_output += 2 * l3 + 1
        self.module = Convolution(paths, CUTOFF)
        directions = torch.nn.functional.normalize(torch.randn(edges, 3).double(), dim=1)
        self.inputs = [
            torch.randn(owned + 2, (source_degree + 1) ** 2, channels).double(),
            directions * (0.8 + CUTOFF * torch.rand(edges, 1)),  # some lie beyond the cutoff
            torch.randn(3 * (intervals + 5) if intervals else edges, len(paths), channels).double(),
        ]

    def function(self, twin=False):
        module = twin_of(self.module) if twin else copy.deepcopy(self.module)

        def convolve(source, vectors, weights):
            tables = PAIR_TABLES if self.intervals else None
            blocks = EdgeWeights(to_weight_blocks(weights), tables, self.intervals)
            return module.to(source.dtype)(source, vectors, blocks, self.graph)

        return convolve

    def assert_equals_twin(self, dtype=torch.float64):
        inputs = [tensor.to(dtype) for tensor in self.inputs]
        expected = derivatives(self.function(twin=True), [tensor.double() for tensor in inputs])
        assert_all_close(derivatives(self.function(), inputs), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("intervals", [0, 9])
@pytest.mark.parametrize("degrees", [(0, 0), (1, 3), (4, 4)])
def test_equals_twin_to_second_order(instruction_set, dtype, intervals, degrees):
    Problem([3, 0, 16, 65, 1, 17], 21, *degrees, intervals).assert_equals_twin(dtype)


@given(
    edge_counts=st.lists(st.integers(0, 140), max_size=9),
    channels=st.integers(1, 70),
    source_degree=st.integers(0, 2),
    edge_degree=st.integers(0, 3),
    intervals=st.sampled_from([0, 1, 20]),
    apart=st.booleans(),
)
def test_any_shape_equals_twin(edge_counts, channels, source_degree, edge_degree, intervals, apart):
    Problem(
        edge_counts, channels, source_degree, edge_degree, intervals, apart
    ).assert_equals_twin()


def test_more_atoms_than_a_gpu_has_warps():
    Problem([1, 0] * 600, 48, 0, 1).assert_equals_twin()


def test_one_source_row_serves_all_atoms():
    problem = Problem([4, 9, 2], 5, intervals=6)
    problem.inputs[0] = problem.inputs[0][:1]
    problem.assert_equals_twin()


@pytest.mark.parametrize("twin", [False, True])
@pytest.mark.parametrize("degrees", [(2, 3), (1, 4)])
def test_equals_e3nn(twin, degrees):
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
    assert_all_close([problem.function(twin)(*problem.inputs)], [torch.cat(expected, 1)])


@pytest.mark.parametrize("twin", [False, True])
@pytest.mark.parametrize("intervals", [0, 3])
def test_derivatives_equal_finite_differences(twin, intervals):
    problem = Problem([2, 0, 3], 2, 1, 1 if twin else 3, intervals)
    inputs = [tensor.requires_grad_() for tensor in problem.inputs]
    assert torch.autograd.gradcheck(problem.function(twin), inputs, fast_mode=twin)
    assert torch.autograd.gradgradcheck(problem.function(twin), inputs, fast_mode=twin)


@pytest.mark.parametrize("intervals", [0, 9])
def test_threads_agree_and_repeat(set_threads, intervals):
    problem = Problem([30, 0, 5] * 20, 32, intervals=intervals)
    assert_threads_agree_and_repeat(
        set_threads, lambda: derivatives(problem.function(), problem.inputs)
    )


def test_strided_inputs():
    problem = Problem([4, 9], 16)
    problem.inputs = [tensor.mT.contiguous().mT for tensor in problem.inputs]
    problem.assert_equals_twin()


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
