"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each matrix's gradient covariances.

A step follows three averages of the gradient instead of one. A little of the latest gradient damps
the oscillations in steep directions, as in Nesterov's method. A slow average speeds up the flat
ones, as in AdEMAMix (Pagliardini et al., 2024).
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

BETAS = (0.95, 0.99)
LATEST_SHARE = 0.04
SLOW_WEIGHT = 4.0
SLOW_WARMUP_STEPS = 500
SLOW_MEMORY_POWER = 0.8  # the slow average spans step ** this
LONGEST_SLOW_MEMORY = 1000  # steps
EPSILON = 1e-8
GRADIENTS_PER_BASIS = 10
# After the first steps the covariances change slowly, and take in only every few gradients.
RESTLESS_STEPS, SETTLED_STRIDE = 200, 3
TIE_BREAK = 1e-8  # of a covariance's trace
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
    """Take one gradient of [matrices, rows, columns] into the state, and return the update.

    The averages of the gradient and of its square are kept in the eigenbases.
    """
    if not state:
        # In bases made from itself a gradient is diagonal, and Adam would blow the rounding errors
        # up to full steps. So the first gradient only sets the bases.
        axes = [axis for axis in (1, 2) if 1 < gradient.size(axis) <= LONGEST_ROTATED_SIDE]
        state["step"] = 0
        state.update({name: torch.zeros_like(gradient) for name in ("fast", "slow", "variance")})
        state["covariances"] = {a: torch.bmm(*factors(gradient, a)) * (1 - BETAS[1]) for a in axes}
        state["bases"] = {a: eigenvectors(state["covariances"][a]) for a in axes}
        return torch.zeros_like(gradient)

    state["step"] += 1
    step, bases = state["step"], state["bases"]
    rotated = rotate(gradient, bases)
    state["fast"].lerp_(rotated, 1 - BETAS[0])
    state["slow"].lerp_(rotated, 1 / min(step**SLOW_MEMORY_POWER, LONGEST_SLOW_MEMORY))
    state["variance"].lerp_(rotated.square(), 1 - BETAS[1])
    direction = state["fast"].lerp(rotated, LATEST_SHARE)
    direction.add_(state["slow"], alpha=SLOW_WEIGHT * min(1.0, step / SLOW_WARMUP_STEPS))
    # The fast average and the variance start at zero. One factor makes up for that.
    correction = (1 - BETAS[1] ** step) ** 0.5 / (1 - BETAS[0] ** step)
    spread = state["variance"].sqrt().add_(EPSILON)
    update = rotate(direction.div_(spread), bases, back=True).mul_(correction)

    stride = 1 if step <= RESTLESS_STEPS else SETTLED_STRIDE
    if step % stride == 0:
        for axis, covariance in state["covariances"].items():
            covariance.baddbmm_(*factors(gradient, axis), beta=BETAS[1], alpha=1 - BETAS[1])
            if step % (stride * GRADIENTS_PER_BASIS) == 0:
                renew_basis(state, axis)
    return update


def factors(gradient: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Of the covariance of the rows (axis 1) or of the columns (axis 2)."""
    return (gradient, gradient.mT) if axis == 1 else (gradient.mT, gradient)


def renew_basis(state: dict[str, Any], axis: int) -> None:
    """One power iteration, with the directions kept in order."""
    old = state["bases"][axis]
    stretched = without_ties(state["covariances"][axis]) @ old
    order = (old * stretched).sum(1).argsort(dim=1, descending=True)
    new = torch.linalg.qr(stretched.gather(2, order[:, None].expand_as(old))).Q
    state["bases"][axis] = new
    for name in ("fast", "slow"):
        state[name] = rotate(rotate(state[name], {axis: old}, back=True), {axis: new})
    variance = state["variance"]
    state["variance"] = variance.gather(axis, order.unsqueeze(3 - axis).expand_as(variance))


def without_ties(covariance: Tensor) -> Tensor:
    """A few gradients span few directions, and leave the other eigenvalues all zero.

    Rounding would choose the basis among those, and Adam's step depends on the basis. So two
    machines would part by percents within a few steps. In float32 they still do: a tie break above
    its rounding would be large enough to change the method.
    """
    if covariance.dtype != torch.float64:
        return covariance
    diagonal = covariance.diagonal(dim1=1, dim2=2)
    ramp = torch.linspace(2, 1, diagonal.size(1), dtype=diagonal.dtype, device=diagonal.device)
    return covariance + torch.diag_embed(TIE_BREAK * diagonal.sum(1, keepdim=True) * ramp)


def eigenvectors(covariance: Tensor) -> Tensor:
    """In columns, the largest eigenvalue first."""
    found = torch.linalg.eigh(without_ties(covariance).double()).eigenvectors
    return found.flip(2).to(covariance.dtype)
