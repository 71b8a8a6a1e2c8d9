import pytest
import torch
import torchmlip.ops  # noqa: F401
from support import kernel_sets

OPERATORS = torch.ops.torchmlip
INSTRUCTION_SETS = ["avx512", "avx2", "baseline"]

if kernel_sets.REQUESTED:
    library, _, name = kernel_sets.REQUESTED.rpartition(":")
    kernel_sets.load(library)
    OPERATORS.use_instruction_set(name)
    INSTRUCTION_SETS = [name]


@pytest.fixture(params=INSTRUCTION_SETS)
def instruction_set(request):
    if request.param not in OPERATORS.available_instruction_sets():
        pytest.skip(f"this CPU has no {request.param}")
    before = OPERATORS.instruction_set()
    OPERATORS.use_instruction_set(request.param)
    yield
    OPERATORS.use_instruction_set(before)


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
