"""SOAP (Vyas et al., 2024): Adam in the eigenbases of each weight's gradient covariances."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

BETAS = (0.95, 0.99)
EPSILON = 1e-8
STEPS_PER_BASIS = 10
LONGEST_ROTATED_SIDE = 256  # a longer side costs more time than its rotation gains

Shape = tuple[int, ...]


class SOAP(torch.optim.Optimizer):
    """Weights of one shape are stacked into a group, so a step is a few batched products.

    A parameter is a stack of matrices in its last two axes, unless `shapes` gives it other axes.
    Vectors get plain Adam.
    """

    def __init__(
        self, parameters: Iterable[Tensor], lr: float, shapes: Mapping[Tensor, Shape] | None = None
    ) -> None:
        by_shape = defaultdict(list)
        for parameter in parameters:
            matrix = tuple(parameter.shape[-2:]) if parameter.dim() >= 2 else (1,)
            by_shape[(shapes or {}).get(parameter, matrix)].append(parameter)
        groups = [{"params": group, "shape": shape} for shape, group in by_shape.items()]
        super().__init__(groups, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            parameters = group["params"]
            gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
            stacked = torch.cat([gradient.reshape(-1, *group["shape"]) for gradient in gradients])
            update = advance(self.state[parameters[0]], stacked).flatten()
            pieces = update.split([parameter.numel() for parameter in parameters])
            steps = [piece.view_as(p) for piece, p in zip(pieces, parameters, strict=True)]
            torch._foreach_add_(parameters, steps, alpha=-group["lr"])


def rotate(stack: Tensor, bases: dict[int, Tensor], back: bool = False) -> Tensor:
    """Into the eigenbases of the given axes, or back out of them."""
    shape = stack.shape
    for axis, basis in bases.items():
        if axis == len(shape) - 1:
            stack = torch.bmm(stack.reshape(shape[0], -1, shape[-1]), basis.mT if back else basis)
        elif axis == 1:
            stack = torch.bmm(basis if back else basis.mT, stack.reshape(*shape[:2], -1))
        else:
            stack = (basis if back else basis.mT)[:, None] @ stack.reshape(shape)
    return stack.view(shape)


def outer_product(gradient: Tensor, axis: int) -> Tensor:
    """[stack, side, side], summed over the other axes."""
    rows = gradient.movedim(axis, 1).flatten(2)
    return torch.bmm(rows, rows.mT)


def advance(state: dict[str, Any], gradient: Tensor) -> Tensor:
    """Take one gradient of [stack, up to three axes] into the state, and return the update."""
    axes = [a for a in range(1, gradient.dim()) if 1 < gradient.size(a) <= LONGEST_ROTATED_SIDE]
    products = {axis: outer_product(gradient, axis) for axis in axes}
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
            places = [size if a in (0, axis) else 1 for a, size in enumerate(gradient.shape)]
            state["variance"] = state["variance"].take_along_dim(order.view(places), axis)
    return update


def eigenvectors(covariance: Tensor) -> Tensor:
    """In columns, the largest eigenvalue first."""
    return torch.linalg.eigh(covariance.double()).eigenvectors.flip(2).to(covariance.dtype)
