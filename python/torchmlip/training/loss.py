"""Predictions for a batch, and their distance from its labels."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmlip.data.batches import Batch
from torchmlip.models.potential import Potential, total_forces
from torchmlip.ops.graph import strain_gradients_from, sum_by_index
from torchmlip.training.config import TrainingConfig

DEFAULT_STRESS_WEIGHT = 3000.0
ABSOLUTE_STRESS_SHARE = 5.0  # of the force weight, for absolute errors


class Residuals(NamedTuple):
    """Prediction minus label, flat, for the labels that are there."""

    energy_per_atom: Tensor
    force: Tensor
    stress: Tensor  # six components for each structure
    energy: Tensor


class Predictions(NamedTuple):
    energies: Tensor  # [structures]
    forces: Tensor  # [atoms, 3]
    stresses: Tensor | None  # [structures, 3, 3]; meaningless where there is no cell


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
        volumes = torch.where(batch.volumes > 0, batch.volumes, 1.0)[:, None, None]
        stresses = sum_by_index(by_atom, graph.structures, graph.structure_count) / volumes
    return Predictions(energies, total_forces(response, graph), stresses)


def residuals(potential: Potential, batch: Batch, create_graph: bool) -> Residuals:
    def labelled(difference: Tensor, labels: Tensor) -> Tensor:
        return difference.masked_select(~labels.isnan())

    predicted = predict(potential, batch, not batch.stresses.isnan().all(), create_graph)
    stress = batch.stresses.new_zeros(0)
    if predicted.stresses is not None:
        rows, columns = torch.triu_indices(3, 3)
        labels = batch.stresses[:, rows, columns]
        stress = labelled(predicted.stresses[:, rows, columns] - labels, labels)
    return Residuals(
        labelled((predicted.energies - batch.energies) / batch.sizes, batch.energies),
        labelled(predicted.forces - batch.forces, batch.forces),
        stress,
        labelled(predicted.energies - batch.energies, batch.energies),
    )


def weighted_loss(errors: Residuals, settings: TrainingConfig, late: bool) -> Tensor:
    """The weighted sum of mean errors. A label that is absent adds nothing."""
    is_squared = settings.loss == "mse"
    stress_weight = settings.stress_weight
    if stress_weight is None:
        stress_weight = (
            DEFAULT_STRESS_WEIGHT if is_squared else ABSOLUTE_STRESS_SHARE * settings.force_weight
        )
    energy = errors.energy_per_atom if settings.energy_per_atom else errors.energy
    energy_weight = settings.energy_weight * (settings.late_energy_factor if late else 1.0)
    force = errors.force.view(-1, 3).norm(dim=1) if settings.loss == "norm" else errors.force
    weighted = [
        (energy, energy_weight),
        (force, settings.force_weight),
        (errors.stress, stress_weight),
    ]
    terms = [
        w * (e.square() if is_squared else e.abs()).sum() / max(len(e), 1) for e, w in weighted
    ]
    return torch.stack(terms).sum()
