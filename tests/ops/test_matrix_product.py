import copy

import pytest
import torch
from support.derivatives import assert_all_close, assert_threads_agree_and_repeat, derivatives
from torchmlip.ops.matrix_product import matrix_product
from torchmlip.training import soap

DTYPES = [torch.float32, torch.float64]
SHAPES = [
    ((1, 1), (1, 1)),
    ((7, 3), (3, 21)),
    ((50, 300), (300, 83)),
    ((105, 33), (3, 33, 64)),
    ((2, 5, 17), (17, 16)),
    ((4, 49, 20), (4, 20, 130)),
    ((0, 4), (4, 5)),
    ((3, 0), (0, 5)),
    ((3, 4), (0, 4, 5)),
]
LAYOUTS = {
    "by rows": lambda x: x,
    "by columns": lambda x: x.mT.contiguous().mT,
    "with gaps": lambda x: torch.stack([x, x], -1)[..., 0],
}


def random(*shapes):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(shape, generator=generator).double() for shape in shapes]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_equals_torchs_to_second_order(instruction_set, dtype, layout):
    for shapes in SHAPES:
        exact = random(*shapes)
        factors = [LAYOUTS[layout](x.to(dtype)) for x in exact]
        found = derivatives(lambda left, right: matrix_product(left, right, 0.3), factors)
        assert_all_close(found, derivatives(lambda left, right: 0.3 * left @ right, exact))


def test_threads_agree_and_repeat(set_threads):
    factors = random((200, 150), (5, 150, 90))
    assert_threads_agree_and_repeat(set_threads, lambda: derivatives(matrix_product, factors))


@pytest.mark.parametrize("shapes", [((2, 3), (4, 2)), ((2, 2, 3), (3, 3, 2)), ((3,), (3, 2))])
def test_shapes_that_do_not_fit_are_refused(shapes):
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        matrix_product(*random(*shapes))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(9, 1, 1), (2, 1, 20), (2, 33, 1), (3, 20, 70)])
def test_soaps_kernel_equals_its_formulas(instruction_set, dtype, shape):
    *earlier, gradient = (x.to(dtype) for x in random(*[shape] * 13))
    state = {}
    for before in earlier:
        soap.advance(state, before)
    plain, rates = copy.deepcopy(state), soap.rates_at(12)
    found = soap.update_by_kernel(state, gradient, rates)
    expected = soap.update_of(plain, gradient, rates)
    averages = ("fast", "slow", "variance")
    assert_all_close([found, *map(state.get, averages)], [expected, *map(plain.get, averages)])
