"""Edges in a table with a row for each atom, to be exchanged or multiplied in batches."""

import torch
from torch import Tensor, nn

from torchmlip.ops.exchange import AllReduce


def to_slots(rows: Tensor, places: Tensor, owned: int, slots: int) -> Tensor:
    """[edges, width] to [owned, slots, width], with zeros in the unused slots."""
    table = rows.new_zeros([owned * slots, rows.size(1)]).index_copy_(0, places, rows)
    return table.view(owned, slots, rows.size(1))


def rows_at(table: Tensor, index: Tensor) -> Tensor:
    """table[index], with a faster gradient."""
    return table.index_select(0, index.flatten()).view(index.shape + table.shape[1:])


class LargestOverRanks(nn.Module):
    """The largest of the ranks' counts, from sums alone: first a bound, then the count itself."""

    def __init__(self) -> None:
        super().__init__()
        self.all_reduce = AllReduce()

    def highest(self, value: int, limit: int) -> int:
        votes = self.all_reduce((torch.arange(limit + 1) <= value).double())
        return int(votes.count_nonzero()) - 1

    def forward(self, count: int) -> int:
        bits = 0
        while count >> bits > 0:
            bits += 1
        return self.highest(count, 1 << self.highest(bits, 63))
