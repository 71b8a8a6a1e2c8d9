"""A learned row for each element of the periodic table."""

import torch
from ase.data import atomic_numbers
from torch import Tensor, nn

from torchmlip.nn.linear import normal_parameter
from torchmlip.ops.library import keep_constants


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
