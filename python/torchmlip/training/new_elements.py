"""Giving a trained model more elements, without changing what it predicts for its own."""

import logging
from dataclasses import replace

import numpy as np
import torch
from ase.data import atomic_numbers, covalent_radii
from torch import Tensor, nn

from torchmlip.data.survey import NOBLE_GASES
from torchmlip.deployment.trained import TrainedModel
from torchmlip.layers.elements import ElementTable
from torchmlip.layers.linear import ElementLinear, Linear
from torchmlip.models.potential import random_potential

logger = logging.getLogger(__name__)

ANGSTROMS_PER_GROUP = 0.1


def most_alike(element: str, choices: list[str]) -> str:
    """By covalent radius, and by the distance from the next noble gas."""
    numbers = np.array([atomic_numbers[name] for name in (element, *choices)])
    groups = NOBLE_GASES[np.searchsorted(NOBLE_GASES, numbers)] - numbers
    traits = np.stack([covalent_radii[numbers], ANGSTROMS_PER_GROUP * groups], 1)
    return choices[int(np.abs(traits[1:] - traits[0]).sum(1).argmin())]


@torch.no_grad()
def with_elements(start: TrainedModel, wanted: list[str]) -> TrainedModel:
    """Each new element starts with the weights of the known one that is most like it."""
    known = start.statistics.elements
    donors = {name: most_alike(name, known) for name in wanted if name not in known}
    if not donors:
        return start
    logger.info(
        f"New elements: {', '.join(f'{new} starts as {old}' for new, old in donors.items())}"
    )
    sources = [known.index(name) for name in (*known, *donors.values())]
    energies = [start.statistics.reference_energies[source] for source in sources]
    bindings = dict(start.statistics.mean_bindings)
    bindings |= {new: bindings[old] for new, old in donors.items() if old in bindings}
    update = {"reference_energies": energies, "mean_bindings": bindings}
    statistics = start.statistics.model_copy(update=update | {"elements": [*known, *donors]})
    before = start.potential()
    grown = random_potential(start.options, statistics)
    for name, module in grown.named_modules():
        copy_weights(before.get_submodule(name), module, torch.tensor(sources), len(known))
    weights = grown.state_dict()
    for name, _ in grown.named_buffers():  # physical constants: a new element keeps its own
        if name in start.weights:
            weights[name][tuple(map(slice, start.weights[name].shape))] = start.weights[name]
    return replace(start, statistics=statistics, weights=weights)


def of_elements(values: Tensor, shape: torch.Size, sources: Tensor, count: int) -> Tensor:
    """The entries of some of `count` elements, along each axis that `shape` changes."""
    for axis, size in enumerate(shape):
        if size != values.size(axis):  # it runs over the elements, once or several times
            by_element = values.unflatten(axis, (-1, count)).index_select(axis + 1, sources)
            values = by_element.flatten(axis, axis + 1)
    return values


def copy_weights(old: nn.Module, new: nn.Module, sources: Tensor, count: int) -> None:
    if isinstance(old, ElementTable) and isinstance(new, ElementTable):
        new.weight[: len(old.weight)] = old.weight
        new.weight[new.rows] = old.weight[old.rows[sources]]
        return
    for name, weight in new.named_parameters(recurse=False):
        values = of_elements(old.get_parameter(name), weight.shape, sources, count)
        if isinstance(old, Linear | ElementLinear) and isinstance(new, Linear | ElementLinear):
            values = values * (old.scale / new.scale)  # which follows the number of elements
        weight.copy_(values)
