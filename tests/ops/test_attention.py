"""MABNet's operators, and GemNet's mixing: kernel = reference."""

import pytest
import torch
from support.derivatives import (
    assert_all_close,
    assert_threads_agree_and_repeat,
    derivatives,
    reference_of,
)
from torchmlip.ops.attention import GatedSoftmax
from torchmlip.ops.mixing import Mixing
from torchmlip.ops.tensors import TensorMessage, TensorOverlap

COUNTS = torch.tensor([3, 0, 7, 1, 2, 5, 1, 4, 2])  # of each atom's rows
OFFSETS = torch.nn.functional.pad(COUNTS.cumsum(0), [1, 0])
OWNED, ATOMS, ROWS = len(COUNTS), 11, int(COUNTS.sum())


def random(*shapes):
    return [torch.randn(shape).double() for shape in shapes]


def mixing(channels):
    inputs = random((ROWS, 7, channels), (ROWS, 7, 11))
    return Mixing(), inputs, lambda module, *x: module(*x, OFFSETS)


def on_edges():
    indices = [torch.randint(ATOMS, [ROWS]), OFFSETS]
    return lambda module, *x: module(*[None] * (3 - len(x)), *x, indices)


def message(channels, components, has_source):
    shapes = (ATOMS, components, channels), (ROWS, 1 + has_source, channels), (ROWS, components + 1)
    return TensorMessage(), random(*shapes[not has_source :]), on_edges()


def overlap(channels, components, rejects):
    shapes = (ATOMS, components, channels), (OWNED, components, channels), (ROWS, components + 1)
    return TensorOverlap(rejects), random(*shapes), on_edges()


def attention(channels, heads, keys, cap, by_row):
    anchors = ROWS if by_row else OWNED
    inputs = random((ATOMS, channels), (OWNED, keys), (ROWS, heads, channels), (ROWS, heads))
    inputs += random((ROWS, channels), (anchors, 2 * heads, channels), (anchors, heads))
    inputs[0] /= channels**0.5
    is_used = (torch.rand(OWNED, keys) < 0.8).index_fill(1, torch.tensor(0), True)
    indices = [torch.randint(ATOMS, [OWNED, keys]), OFFSETS]

    def apply(module, table, weights, *others):
        return module([table, weights.sigmoid() * is_used, *others], indices)

    return GatedSoftmax(cap, by_row), inputs, apply


PROBLEMS = [
    (mixing, 16),
    (mixing, 37),
    (message, 32, 8, True),
    (message, 5, 3, True),
    (message, 40, 8, False),
    (overlap, 32, 8, True),
    (overlap, 5, 3, True),
    (overlap, 40, 8, False),
    (attention, 32, 2, 23, 2.0, False),
    (attention, 6, 3, 1, 0.0, True),
    (attention, 40, 1, 45, 0.0, False),
    (attention, 17, 17, 5, 30.0, True),
]


def name_of(problem):
    return "-".join(map(str, [problem[0].__name__, *problem[1:]]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("problem", PROBLEMS, ids=name_of)
def test_equals_reference_to_second_order(instruction_set, dtype, problem):
    torch.manual_seed(0)
    module, inputs, apply = problem[0](*problem[1:])
    expected = derivatives(lambda *x: apply(reference_of(module), *x), inputs)
    found = derivatives(lambda *x: apply(module, *x), [x.to(dtype) for x in inputs])
    assert_all_close(found, expected)


@pytest.mark.parametrize("problem", [PROBLEMS[k] for k in (3, 6, 9)], ids=name_of)
def test_threads_agree_and_repeat(set_threads, problem):
    module, inputs, apply = problem[0](*problem[1:])
    assert_threads_agree_and_repeat(
        set_threads, lambda: derivatives(lambda *x: apply(module, *x), inputs)
    )


def test_huge_logits_do_not_overflow():
    torch.manual_seed(0)
    module, inputs, apply = attention(8, 2, 6, 0.0, False)
    inputs[2] *= 1e4
    assert_all_close([apply(module, *inputs)], [apply(reference_of(module), *inputs)])


def test_indices_out_of_range_are_refused():
    module, inputs, _ = attention(16, 1, 4, 0.0, False)
    with pytest.raises(RuntimeError, match="key_rows must lie between 0 and 10"):
        module(inputs, [torch.full([OWNED, 4], ATOMS), OFFSETS])
    module, inputs, _ = message(16, 3, True)
    with pytest.raises(RuntimeError, match="neighbors must lie between 0 and 10"):
        module(*inputs, [torch.full([ROWS], ATOMS), OFFSETS])
