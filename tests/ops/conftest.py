import pytest
import torch
import torchmlip.ops  # noqa: F401


@pytest.fixture(params=["avx512", "avx2", "baseline"])
def instruction_set(request):
    operators = torch.ops.torchmlip
    if request.param not in operators.available_instruction_sets():
        pytest.skip(f"this CPU has no {request.param}")
    before = operators.instruction_set()
    operators.use_instruction_set(request.param)
    yield
    operators.use_instruction_set(before)


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
