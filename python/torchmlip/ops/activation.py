"""A scaled SiLU. Each derivative is one pass over the numbers, where torch takes many."""

import torch
from torch import Tensor

from torchmlip.ops.library import Operator


class Activation(Operator):
    """gain · SiLU(x). On a GPU the reference runs."""

    def __init__(self, gain: float = 1.0) -> None:
        super().__init__()
        self.gain = gain

    def forward(self, x: Tensor) -> Tensor:
        if self.native:
            if torch.ops.torchmlip.kernel_status("silu", x) > 0:
                return torch.ops.torchmlip.silu(x, self.gain)
        return torch.nn.functional.silu(x) * self.gain
