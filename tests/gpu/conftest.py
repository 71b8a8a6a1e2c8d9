"""These need a GPU. Without one, native/test_on_stand_in.py runs them on the stand-in."""

import pytest
from support.devices import HAS_GPU


@pytest.fixture(autouse=True)
def gpu():
    if not HAS_GPU:
        pytest.skip("they need a GPU, and TORCHMLIP_TEST_DEVICE=cuda")
