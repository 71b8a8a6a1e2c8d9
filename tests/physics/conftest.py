"""The physics suite. Every test here runs on every registered architecture and listed variant."""

import pytest
from support.models import CASES, DEFAULT_CASES, eager_potential


@pytest.fixture(
    params=[pytest.param(c, marks=[] if c in DEFAULT_CASES else pytest.mark.variant) for c in CASES]
)
def case(request):
    return request.param


@pytest.fixture
def potential(case):
    return eager_potential(case)
