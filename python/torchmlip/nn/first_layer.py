"""The cheapest way to compute a frozen first layer.

Its source depends on the neighbour's element alone, so all before the polynomial is linear in
functions of the length and the two elements. That linear chain can be cut in three places.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmlip.nn.edge_weights import Splines, number_pairs
from torchmlip.nn.freezing import FreezeTarget
from torchmlip.ops.channels import BLOCK

# A table for each pair of elements pays only while the tables stay in cache.
MOST_FOLDED_NUMBERS = 2**22
EDGE_PENALTY = 1.7  # how much slower a multiply-add is in the convolution than in a matrix product


class FirstLayer(NamedTuple):
    """(Σ_edges splines[path l] · sources[neighbour] · Y_l) @ matrices[centre, l] + bias"""

    splines: Splines
    sources: Tensor | None  # [elements, channels]; None for ones
    matrices: Tensor | None  # [elements or 1, degrees, channels, width]; None for the identity
    bias: Tensor | None = None  # [elements, width]; needs matrices

    def cost(self, neighbors: float) -> float:
        """Weighted multiply-adds for an atom's energy and forces."""
        degrees, channels = self.splines.values.shape[2:]
        on_edges = neighbors * (18 * degrees + 3 * degrees**2) * EDGE_PENALTY
        width = 0 if self.matrices is None else self.matrices.size(3)
        return (on_edges + 3 * degrees**2 * width) * -(-channels // BLOCK)


def folded(layer: FirstLayer, species: list[int]) -> FirstLayer:
    """Sources and matrices go into the tables."""
    count, tables = len(layer.splines.pair_tables), []
    for center in species:
        values = layer.splines.values[layer.splines.pair_tables[center, species]]
        if layer.sources is not None:
            values = values * layer.sources[species, None, None]
        if layer.matrices is not None:
            matrices = layer.matrices.expand(count, -1, -1, -1)[center]
            values = torch.einsum("nrlc,lcd->nrld", values, matrices)
        tables.append(values)
    pair_tables = number_pairs(torch.tensor(species), count)[1]
    return FirstLayer(Splines(torch.cat(tables), pair_tables), None, None)


def compressed(splines: Splines, target: FreezeTarget, bias: Tensor | None) -> FirstLayer:
    """Folded tables as a few functions and a matrix: smooth functions span a small space."""
    kept, rows, width = len(target.species), splines.values.size(1), splines.values.size(3)
    # [centres, degrees, neighbours × rows, width]
    functions = splines.values.unflatten(0, (kept, kept)).flatten(1, 2).transpose(1, 2)
    directions = torch.linalg.svd(functions, full_matrices=False).Vh
    allowed = target.tolerance * functions.abs().max()
    for rank in range(BLOCK, width + BLOCK, BLOCK):
        basis = directions[:, :, :rank]
        shares = functions @ basis.mT
        if (shares @ basis - functions).abs().max() <= allowed:
            break
    values = shares.transpose(1, 2).unflatten(1, (kept, rows)).flatten(0, 1)
    matrices = basis.new_zeros(len(splines.pair_tables), *basis.shape[1:])
    matrices[target.species] = basis
    return FirstLayer(Splines(values, splines.pair_tables), None, matrices, bias)


def forms(layer: FirstLayer, target: FreezeTarget) -> list[FirstLayer]:
    """Layers that compute the same, within the target's tolerance."""
    rows, degrees, channels = layer.splines.values.shape[1:]
    width = channels if layer.matrices is None else layer.matrices.size(3)
    most = max(MOST_FOLDED_NUMBERS, layer.splines.values.numel())
    if len(target.species) ** 2 * rows * degrees * width > most:
        return [layer]
    whole = folded(layer, target.species)
    small = compressed(whole.splines, target, layer.bias)
    return [layer, small] + ([whole] if layer.bias is None else [])


def cheapest(layer: FirstLayer, target: FreezeTarget) -> FirstLayer:
    return min(forms(layer, target), key=lambda form: form.cost(target.neighbors))
