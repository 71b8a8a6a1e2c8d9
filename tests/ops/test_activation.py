import pytest
import torch
from support.derivatives import assert_all_close, derivatives, reference_of
from torchmlip.ops.activation import Activation


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("count", [0, 1, 16, 37, 40_001])
def test_equals_reference_to_second_order(instruction_set, dtype, count):
    x, module = torch.linspace(-12, 9, count, dtype=dtype), Activation(1.7)
    assert_all_close(derivatives(module, [x]), derivatives(reference_of(module), [x.double()]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_far_from_zero(instruction_set, dtype):
    x = torch.tensor([-1e5, -750, -90, 90, 750, 1e5, torch.nan], dtype=dtype)
    torch.testing.assert_close(Activation()(x), x.clamp(min=0), equal_nan=True)
