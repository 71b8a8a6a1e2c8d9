"""With TORCHMLIP_TEST_DEVICE=cuda, the tests of the kernels and the physics run on a GPU."""

import os

import pytest
import torch
from torchmlip import _engine
from torchmlip.installation import built_against

DEVICE = os.environ.get("TORCHMLIP_TEST_DEVICE", "cpu")
OPERATORS_WITH_KERNELS = ("convolution", "message", "polynomial", "triplets", "hops", "linear")
if DEVICE == "cpu":  # else `device auto` would take a real GPU; the stand-in ignores this
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
HAS_GPU = _engine.choose_gpu("auto", 0)[0] >= 0

needs_kernels = pytest.mark.skipif(not built_against("cuda"), reason="no CUDA kernels are built")
needs_no_gpu = pytest.mark.skipif(HAS_GPU, reason="there is a GPU")


def send_operators_to_gpu(monkeypatch):
    """Their callers keep tensors on the host, so no reference can stand in for a wrong kernel."""

    def on_gpu(operator):
        def moved(value):
            return value.cuda() if isinstance(value, torch.Tensor) else value

        return lambda *arguments: operator(*map(moved, arguments)).cpu()

    for name in OPERATORS_WITH_KERNELS:
        monkeypatch.setattr(torch.ops.torchmlip, name, on_gpu(getattr(torch.ops.torchmlip, name)))
