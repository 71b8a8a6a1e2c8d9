"""Products of the small matrices that a training step makes from the weights."""

import torch
from torch import Tensor

from torchmlip.ops.library import Operator


def matrix_product(left: Tensor, right: Tensor, scale: float = 1.0) -> Tensor:
    """scale × left @ right, where each is a matrix or a stack of them."""
    if left.is_cpu:
        return torch.ops.torchmlip.matrix_product.default(left, right, scale)
    return left @ right if scale == 1 else left @ right * scale


class Multiplier(Operator):
    """A module whose products go to `matrix_product` while it trains."""

    def times(self, left: Tensor, right: Tensor, scale: float = 1.0) -> Tensor:
        """Here `left` may also have more axes, or only one, if `right` is a matrix."""
        if not torch.jit.is_scripting():
            if self.native and self.training and left.is_cpu:
                if left.dim() == 2 or right.dim() == 3:
                    return matrix_product(left, right, scale)
                rows = matrix_product(left.reshape(-1, len(right)), right, scale)
                return rows.view(*left.shape[:-1], right.size(1))
        return left @ (right if scale == 1.0 else right * scale)
