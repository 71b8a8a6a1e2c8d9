"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each matrix's gradient covariances.

A step follows three averages of the gradient instead of one. A little of the latest gradient damps
the oscillations in steep directions, as in Nesterov's method. A slow average speeds up the flat
ones, as in AdEMAMix (Pagliardini et al., 2024).
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._utils import _flatten_dense_tensors, _unflatten_dense_tensors

from torchmlip.ops.matrix_product import matrix_product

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
            stacked = _flatten_dense_tensors(gradients).view(-1, *shape)
            update = advance(self.state[parameters[0]], stacked)
            steps = _unflatten_dense_tensors(update.view(-1), parameters)
            torch._foreach_add_(parameters, steps, alpha=-group["lr"])


def rotate(matrices: Tensor, bases: dict[int, Tensor], back: bool = False) -> Tensor:
    """Into the eigenbases of the rows (axis 1) and the columns (axis 2), or back out of them."""
    if 1 in bases:
        matrices = matrix_product(bases[1] if back else bases[1].mT, matrices)
    if 2 in bases:
        matrices = matrix_product(matrices, bases[2].mT if back else bases[2])
    return matrices


class Rates(NamedTuple):
    fast: float  # the share of the latest gradient in each of the three averages
    slow: float
    variance: float
    latest_share: float
    slow_weight: float
    epsilon: float
    correction: float  # for the fast average and the variance, which start at zero


def rates_at(step: int) -> Rates:
    slow = 1 / min(step**SLOW_MEMORY_POWER, LONGEST_SLOW_MEMORY)
    slow_weight = SLOW_WEIGHT * min(1.0, step / SLOW_WARMUP_STEPS)
    correction = (1 - BETAS[1] ** step) ** 0.5 / (1 - BETAS[0] ** step)
    return Rates(1 - BETAS[0], slow, 1 - BETAS[1], LATEST_SHARE, slow_weight, EPSILON, correction)


def update_of(state: dict[str, Any], gradient: Tensor, rates: Rates) -> Tensor:
    """This also takes the gradient into the averages."""
    rotated = rotate(gradient, state["bases"])
    state["fast"].lerp_(rotated, rates.fast)
    state["slow"].lerp_(rotated, rates.slow)
    state["variance"].lerp_(rotated.square(), rates.variance)
    direction = state["fast"].lerp(rotated, rates.latest_share)
    direction.add_(state["slow"], alpha=rates.slow_weight)
    spread = state["variance"].sqrt().add_(rates.epsilon)
    return rotate(direction.div_(spread), state["bases"], back=True).mul_(rates.correction)


def update_by_kernel(state: dict[str, Any], gradient: Tensor, rates: Rates) -> Tensor:
    averages, bases = (state["fast"], state["slow"], state["variance"]), state["bases"]
    return torch.ops.torchmlip.soap_update.default(
        gradient, *averages, bases.get(1), bases.get(2), rates
    )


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
    step = state["step"]
    update = (update_by_kernel if gradient.is_cpu else update_of)(state, gradient, rates_at(step))

    stride = 1 if step <= RESTLESS_STEPS else SETTLED_STRIDE
    if step % stride == 0:
        for axis, covariance in state["covariances"].items():
            covariance.lerp_(matrix_product(*factors(gradient, axis)), 1 - BETAS[1])
            if step % (stride * GRADIENTS_PER_BASIS) == 0:
                renew_basis(state, axis)
    return update


def factors(gradient: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Of the covariance of the rows (axis 1) or of the columns (axis 2)."""
    return (gradient, gradient.mT) if axis == 1 else (gradient.mT, gradient)


def renew_basis(state: dict[str, Any], axis: int) -> None:
    """One power iteration, with the directions kept in order."""
    old = state["bases"][axis]
    stretched = matrix_product(without_ties(state["covariances"][axis]), old)
    order = (old * stretched).sum(1).argsort(dim=1, descending=True)
    new = torch.linalg.qr(stretched.gather(2, order[:, None].expand_as(old))).Q.contiguous()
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
    return found.flip(2).to(covariance.dtype).contiguous()
