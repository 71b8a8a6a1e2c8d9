"""A potential's energies, forces and stresses for a batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmlip.data.batches import Batch
from torchmlip.models.potential import Potential, total_forces
from torchmlip.ops.graph import strain_gradients_from, sum_by_index


class Predictions(NamedTuple):
    energies: Tensor  # [structures]
    forces: Tensor  # [atoms, 3]
    stresses: Tensor | None  # [structures, 3, 3]; without a cell, the derivative by the strain


def predict(
    potential: Potential, batch: Batch, with_stress: bool, create_graph: bool
) -> Predictions:
    graph = batch.graph
    response = potential(batch.vectors, graph, create_graph)
    energies = sum_by_index(response.energies, graph.structures, graph.structure_count)
    stresses = None
    if with_stress and potential.options.conservative:
        gradients = response.edge_gradients
        by_atom = strain_gradients_from(gradients, batch.vectors.to(gradients.dtype), graph)
        by_structure = sum_by_index(by_atom, graph.structures, graph.structure_count)
        stresses = by_structure / stress_volumes(batch)[:, None, None]
    return Predictions(energies, total_forces(response, graph), stresses)


def stress_volumes(batch: Batch) -> Tensor:
    return torch.where(batch.volumes > 0, batch.volumes, 1.0)
