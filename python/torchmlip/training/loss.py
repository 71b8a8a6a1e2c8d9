"""Predictions for a batch, and their distance from its labels."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.data.batches import Batch
from torchmlip.models.potential import Potential, total_forces
from torchmlip.ops.graph import strain_gradients_from, sum_by_index
from torchmlip.training.settings import TrainingConfig

LABELS = ("energy_per_atom", "force", "stress")
# The default weight of the stress, over that of the forces:
SQUARED_STRESS_SHARE, ABSOLUTE_STRESS_SHARE = 30.0, 5.0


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


class ErrorSums(nn.Module):
    """Maps a batch to sums that can be added over batches and processes.

    They are [3, LABELS] in float64: the loss's terms, the squared errors, and the count of values.
    """

    def __init__(self, potential: Potential, settings: TrainingConfig) -> None:
        super().__init__()
        self.potential = potential
        self.settings = settings

    def forward(self, batch: Batch, create_graph: bool) -> Tensor:
        def labelled(difference: Tensor, labels: Tensor) -> Tensor:
            return difference.masked_select(~labels.isnan())

        predicted = predict(self.potential, batch, not batch.stresses.isnan().all(), create_graph)
        energy = labelled(predicted.energies - batch.energies, batch.energies)
        per_atom = energy / labelled(batch.sizes, batch.energies)
        force = labelled(predicted.forces - batch.forces, batch.forces)
        stress = batch.stresses.new_zeros(0)
        if predicted.stresses is not None:
            rows, columns = torch.triu_indices(3, 3)
            labels = batch.stresses[:, rows, columns]
            stress = labelled(predicted.stresses[:, rows, columns] - labels, labels)

        kind = self.settings.loss
        # The count is that of the components, so each atom's length counts three times.
        of_force = 3 * force.view(-1, 3).norm(dim=1) if kind == "norm" else force
        penalised = (per_atom if self.settings.energy_per_atom else energy, of_force, stress)
        terms = torch.stack([(e.square() if kind == "mse" else e.abs()).sum() for e in penalised])
        plain = [error.detach() for error in (per_atom, force, stress)]
        squares = torch.stack([error @ error for error in plain])
        return torch.stack([terms, squares, terms.new_tensor([len(error) for error in plain])])


def loss_weights(totals: Tensor, settings: TrainingConfig, late: bool) -> Tensor:
    """The factors that make the loss of the terms: a weighted sum of means over the `totals`."""
    stress_weight = settings.stress_weight
    if stress_weight is None:
        share = SQUARED_STRESS_SHARE if settings.loss == "mse" else ABSOLUTE_STRESS_SHARE
        stress_weight = share * (settings.force_weight or 1.0)
    energy_weight = settings.energy_weight * (settings.late_energy_factor if late else 1.0)
    weights = totals.new_tensor([energy_weight, settings.force_weight, stress_weight])
    return weights / totals[2].clamp(min=1)
