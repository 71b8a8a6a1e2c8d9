"""Fine-tuning only the elements in use: a smaller model is trained, and its weights are put back.

A step then costs the same however many elements the start knows, and neither weight decay nor the
optimiser's rounding moves the others' weights.
"""

from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from torchmlip.deployment.trained import TrainedModel
from torchmlip.layers.elements import ElementTable
from torchmlip.layers.linear import ElementLinear, Linear
from torchmlip.models.potential import Potential, random_potential
from torchmlip.training.new_elements import of_elements


class Narrowing:
    """From the whole model to the smaller one, and back.

    Attributes:
        whole: The start, with the statistics of the fine-tuned model.
        statistics: Those of the smaller model.
    """

    def __init__(self, whole: TrainedModel, elements: Collection[str]) -> None:
        known, energies = whole.statistics.elements, whole.statistics.reference_energies
        self.rows = [row for row, name in enumerate(known) if name in elements]
        self.statistics = whole.statistics.model_copy(
            update={
                "elements": [known[row] for row in self.rows],
                "reference_energies": [energies[row] for row in self.rows],
            }
        )
        built = random_potential(whole.options, whole.statistics)
        if whole.statistics.contact_floors:  # the core follows them, and they may have moved
            core = {k: x for k, x in built.state_dict().items() if k.startswith("core.")}
            whole = replace(whole, weights=whole.weights | core)
        self.whole = whole
        modules = dict(built.named_modules())
        self.scales = {
            k: x.scale for k, x in modules.items() if isinstance(x, Linear | ElementLinear)
        }
        self.tables = {
            f"{k}.weight": x.rows for k, x in modules.items() if isinstance(x, ElementTable)
        }

    def potential(self) -> Potential:
        """The smaller model, in float64."""
        potential = random_potential(self.whole.options, self.statistics)
        for name, scale in self.scales.items():  # which follow the number of elements
            potential.get_submodule(name).scale = scale  # type: ignore[assignment]
        weights = self.whole.weights
        shapes = {name: x.shape for name, x in potential.state_dict().items()}
        potential.load_state_dict({k: self.part_of(k, weights[k], x) for k, x in shapes.items()})
        return potential

    def part_of(self, name: str, values: Tensor, shape: torch.Size) -> Tensor:
        if name in self.tables:
            return values[: shape[0]]
        return of_elements(
            values, shape, torch.tensor(self.rows), len(self.whole.statistics.elements)
        )

    def widened(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        """The whole model's weights, given the smaller one's."""
        widened = {}
        for name, trained in weights.items():
            whole = self.whole.weights[name].to(trained.dtype, copy=True)
            places = torch.arange(whole.numel()).view(whole.shape)
            places = self.part_of(name, places, trained.shape)
            if name in self.tables:
                used = self.tables[name][self.rows]
                places, trained = places[used], trained[used]
            widened[name] = whole.put_(places, trained)
        return widened
