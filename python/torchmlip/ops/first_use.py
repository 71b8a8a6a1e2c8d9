"""Comparing a CUDA kernel with its reference before its first use. This runs in TorchScript too.

`kernel_status` is negative until `report_deviation` has been called, and then 1 or 0.
"""

import torch
from torch import Tensor


def pattern(shape: list[int], like: Tensor) -> Tensor:
    """Irregular numbers between −1 and 1 that leave the random generator alone."""
    count = like.new_empty(shape).numel()
    steps = torch.arange(1, count + 1, dtype=torch.float64, device=like.device)
    return torch.sin(steps * (steps + count)).to(like.dtype).view(shape)


def gradients(total: Tensor, inputs: list[Tensor], again: bool) -> list[Tensor]:
    found: list[Tensor] = []
    returned = torch.autograd.grad([total], inputs, None, True, again, allow_unused=True)
    for index, gradient in enumerate(returned):
        found.append(torch.zeros_like(inputs[index]) if gradient is None else gradient)
    return found


def derivatives(value: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    """The value, and what each of a kernel's other three passes gives."""
    grad_output = pattern(list(value.shape), value).requires_grad_()
    first = gradients((value * grad_output).sum(), inputs, True)
    total = torch.stack([(part * pattern(list(part.shape), part)).sum() for part in first]).sum()
    return [value] + first + gradients(total, inputs + [grad_output], False)  # noqa: RUF005 (TorchScript)


def deviation(found: Tensor, expected: Tensor, inputs: list[Tensor]) -> Tensor:
    """The largest difference of two results or their derivatives, over the largest value."""
    pairs = zip(derivatives(found, inputs), derivatives(expected, inputs))  # noqa: B905
    shares = [(a - b).abs().max() / b.abs().max().clamp(min=1.0) for a, b in pairs]
    return torch.stack(shares).max().detach()
