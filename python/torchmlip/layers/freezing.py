"""Freezing: replacing trainable layers by faster ones that compute the same function."""

from typing import NamedTuple

from torch import nn


class FreezeTarget(NamedTuple):
    """Where, and how well, a table must match the function of distance that it replaces."""

    tolerance: float  # relative to the function's largest value
    shortest: float  # Å; closer than this, nothing was trained
    species: list[int]  # the elements that will be used
    neighbors: float  # of an atom, typically
    compact: bool = False  # keep the trained weights, where tables would grow with the elements
    slope_tolerance: float | None = None  # of a list's tables; by default `tolerance`


class Freezable(nn.Module):
    def frozen(self, target: FreezeTarget) -> nn.Module:
        """The module to use for inference. It may change and return `self`."""
        raise NotImplementedError


def freeze_children_(module: nn.Module, target: FreezeTarget) -> None:
    for name, child in module.named_children():
        if isinstance(child, Freezable):
            setattr(module, name, child.frozen(target))
        else:
            freeze_children_(child, target)
