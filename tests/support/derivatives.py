"""Comparing a kernel with its reference, to second order."""

import copy

import torch
from torchmlip.ops.library import use_references_

TOLERANCES = {torch.float32: 3e-5, torch.float64: 1e-12}


def reference_of(module):
    reference = copy.deepcopy(module)
    use_references_(reference)
    return reference


def derivatives(function, inputs):
    """The value, its gradients for a random grad_output, and those of a random sum of them."""
    generator = torch.Generator().manual_seed(1)

    def random_like(tensor):
        return torch.randn(tensor.shape, generator=generator, dtype=torch.float64).to(tensor.dtype)

    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    value = function(*inputs)
    grad_output = random_like(value).requires_grad_()
    first = torch.autograd.grad(
        value, inputs, grad_output, create_graph=True, materialize_grads=True
    )
    total = sum((gradient * random_like(gradient)).sum() for gradient in first)
    second = torch.autograd.grad(total, [*inputs, grad_output], materialize_grads=True)
    return [tensor.detach() for tensor in (value, *first, *second)]


def assert_all_close(found, expected):
    for actual, exact in zip(found, expected, strict=True):
        scale = float(exact.abs().max()) if exact.numel() else 0.0
        tolerance = TOLERANCES[actual.dtype] * max(scale, 1.0)
        torch.testing.assert_close(actual.double(), exact.double(), rtol=0, atol=tolerance)


def assert_threads_agree_and_repeat(set_threads, compute):
    set_threads(1)
    serial = compute()
    set_threads(3)
    first, second = compute(), compute()
    assert_all_close(first, serial)
    assert all(map(torch.equal, first, second))
