"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each matrix's gradient covariances."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

BETAS = (0.95, 0.99)
EPSILON = 1e-8
STEPS_PER_BASIS = 10
LONGEST_ROTATED_SIDE = 512  # a longer side costs more time than its rotation gains


def matrix_shape(parameter: Tensor) -> tuple[int, int]:
    """A parameter is a stack of matrices in its last two axes. Vectors get plain Adam."""
    return (parameter.size(-2), parameter.size(-1)) if parameter.dim() >= 2 else (1, 1)


class SOAP(torch.optim.Optimizer):
    """Matrices of one shape are stacked into a group, so a step is a few batched products."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        by_shape = defaultdict(list)
        for parameter in parameters:
            by_shape[matrix_shape(parameter)].append(parameter)
        super().__init__([{"params": group} for group in by_shape.values()], {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            parameters = group["params"]
            shape = matrix_shape(parameters[0])
            gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
            stacked = torch.cat([gradient.reshape(-1, *shape) for gradient in gradients])
            update = advance(self.state[parameters[0]], stacked).flatten()
            pieces = update.split([parameter.numel() for parameter in parameters])
            steps = [piece.view_as(p) for piece, p in zip(pieces, parameters, strict=True)]
            torch._foreach_add_(parameters, steps, alpha=-group["lr"])


def rotate(matrices: Tensor, bases: dict[int, Tensor], back: bool = False) -> Tensor:
    """Into the eigenbases of the rows (axis 1) and the columns (axis 2), or back out of them."""
    if 1 in bases:
        matrices = (bases[1] if back else bases[1].mT) @ matrices
    if 2 in bases:
        matrices = matrices @ (bases[2].mT if back else bases[2])
    return matrices


def advance(state: dict[str, Any], gradient: Tensor) -> Tensor:
    """Take one gradient of [matrices, rows, columns] into the state, and return the update."""
    axes = [axis for axis in (1, 2) if 1 < gradient.size(axis) <= LONGEST_ROTATED_SIDE]
    products = {a: gradient @ gradient.mT if a == 1 else gradient.mT @ gradient for a in axes}
    if not state:
        # In bases made from itself a gradient is diagonal, and Adam would blow the rounding errors
        # up to full steps. So the first gradient only sets the bases.
        state["step"] = 0
        state["momentum"], state["variance"] = (
            torch.zeros_like(gradient),
            torch.zeros_like(gradient),
        )
        state["covariances"] = {a: product * (1 - BETAS[1]) for a, product in products.items()}
        state["bases"] = {a: eigenvectors(product) for a, product in products.items()}
        return torch.zeros_like(gradient)

    state["step"] += 1
    step, bases = state["step"], state["bases"]
    state["momentum"].lerp_(gradient, 1 - BETAS[0])
    state["variance"].lerp_(rotate(gradient, bases).square(), 1 - BETAS[1])
    # Both averages start at zero. One factor makes up for that.
    correction = (1 - BETAS[1] ** step) ** 0.5 / (1 - BETAS[0] ** step)
    spread = state["variance"].sqrt().add_(EPSILON)
    update = rotate(rotate(state["momentum"], bases) / spread, bases, back=True).mul_(correction)

    for axis, product in products.items():
        covariance = state["covariances"][axis].lerp_(product, 1 - BETAS[1])
        if step % STEPS_PER_BASIS == 0:  # one power iteration, with the directions kept in order
            stretched = covariance @ bases[axis]
            order = (bases[axis] * stretched).sum(1).argsort(dim=1, descending=True)
            bases[axis] = torch.linalg.qr(stretched.take_along_dim(order[:, None], 2)).Q
            state["variance"] = state["variance"].take_along_dim(order.unsqueeze(3 - axis), axis)
    return update


def eigenvectors(covariance: Tensor) -> Tensor:
    """In columns, the largest eigenvalue first."""
    return torch.linalg.eigh(covariance.double()).eigenvectors.flip(2).to(covariance.dtype)
