"""Numbers by element: covalent radii, and learned rows."""

import torch
from ase.data import atomic_numbers, covalent_radii
from torch import Tensor, nn

from torchmlip.layers.linear import normal_parameter
from torchmlip.ops.library import keep_constants


def radii_of(elements: list[str]) -> Tensor:
    """Covalent, in Å."""
    return torch.from_numpy(covalent_radii[[atomic_numbers[name] for name in elements]])


class ElementTable(nn.Module):
    """It has the rows `numbers` of a published model, and more if an element needs them."""

    rows: Tensor

    def __init__(self, elements: list[str], numbers: range, channels: int) -> None:
        super().__init__()
        rows = [atomic_numbers[element] - numbers.start for element in elements]
        self.weight = normal_parameter(max(len(numbers), max(rows) + 1), channels)
        keep_constants(self, rows=torch.tensor(rows))

    def forward(self, species: Tensor) -> Tensor:
        return self.weight.index_select(0, self.rows[species])
