"""The physics suite. Every test here runs on every registered architecture and listed variant."""

import pytest
from support.models import CASES, eager_potential


@pytest.fixture(params=CASES)
def case(request):
    return request.param


@pytest.fixture
def potential(case):
    return eager_potential(case)
