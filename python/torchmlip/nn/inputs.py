"""From a `Data` or `Batch` of PyTorch Geometric to a graph whose edge vectors follow its positions.

Only attributes are read, so PyTorch Geometric itself is never imported.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from torchmlip.data.batches import collate, make_sample
from torchmlip.data.frames import Frame, Labels
from torchmlip.data.in_memory import attribute_of, structures_in
from torchmlip.errors import MLIPError
from torchmlip.models.potential import Potential
from torchmlip.ops.graph import Graph


class Edges(NamedTuple):
    vectors: Tensor  # [edges, 3], float64; within autograd if the positions or the cells are
    graph: Graph
    volumes: Tensor  # [structures], 0 without a periodic cell


def edges_of(data: Any, potential: Potential) -> Edges:
    structures, options = structures_in(data), potential.options
    if options.isolated_only and any(atoms.pbc.any() for atoms in structures):
        raise MLIPError(options.periodic_refusal())
    frames = (
        Frame(atoms, Labels(None, None, None), f"Structure {index} of the batch")
        for index, atoms in enumerate(structures)
    )
    samples = [make_sample(x, potential.statistics.elements, options.reach) for x in frames]
    batch = collate(samples, str(potential.precision.device))
    vectors, graph = batch.vectors, batch.graph
    # Each change below is zero, and only ties the vectors to what they depend on.
    if (moves := change_of(attribute_of(data, "pos"), vectors)) is not None:
        vectors = vectors + moves[graph.neighbors] - moves[graph.centers]
    if (changes := change_of(attribute_of(data, "cell"), vectors)) is not None:
        of_edges = changes.reshape(-1, 3, 3)[graph.structures[graph.centers]]
        shifts = cell_shifts(structures, batch.vectors, graph)
        vectors = vectors + (shifts[:, :, None] * of_edges).sum(1)
    return Edges(vectors, graph, batch.volumes)


def change_of(values: Any, like: Tensor) -> Tensor | None:
    if not (isinstance(values, Tensor) and values.requires_grad):
        return None
    return (values - values.detach()).to(like)


def cell_shifts(structures: list[Atoms], vectors: Tensor, graph: Graph) -> Tensor:
    """[edges, 3]: how many of each cell vector lie between an edge's neighbour and its image."""
    positions = vectors.new_tensor(np.concatenate([atoms.positions for atoms in structures]))
    cells = vectors.new_tensor(np.array([x.cell.array * x.pbc[:, None] for x in structures]))
    offsets = vectors - positions[graph.neighbors] + positions[graph.centers]
    inverses = torch.linalg.pinv(cells)[graph.structures[graph.centers]]
    return (offsets[:, :, None] * inverses).sum(1).round()
