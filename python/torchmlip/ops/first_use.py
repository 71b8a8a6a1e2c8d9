"""Comparing a CUDA kernel with its reference before its first use. This runs in TorchScript too.

`kernel_status` is negative until `report_deviation` has been called, and then 1 or 0.
"""

import torch
from torch import Tensor

from torchmlip.ops.library import Operator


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


class ComparedOperator(Operator):
    """An operator of some real `inputs` and some `indices`."""

    name: str

    def kernel(self, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
        raise NotImplementedError

    def reference(self, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
        raise NotImplementedError

    def sample(self, like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """A small problem, with the channels of `like`."""
        raise NotImplementedError

    def apply_to(self, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
        if self.native:
            like = inputs[0]
            if torch.ops.torchmlip.kernel_status(self.name, like) < 0:
                found = self.deviation_from_reference(like)
                torch.ops.torchmlip.report_deviation(self.name, like, found)
            if torch.ops.torchmlip.kernel_status(self.name, like) > 0:
                return self.kernel(inputs, indices)
        return self.reference(inputs, indices)

    def deviation_from_reference(self, like: Tensor) -> float:
        was_enabled = torch.is_grad_enabled()
        torch.set_grad_enabled(True)
        sample, indices = self.sample(like)
        inputs = [x.requires_grad_() for x in sample]
        found = deviation(self.kernel(inputs, indices), self.reference(inputs, indices), inputs)
        torch.set_grad_enabled(was_enabled)
        return float(found)
