"""The distance of a batch's predictions from its labels."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchmlip.data.batches import Batch
from torchmlip.models.potential import Potential
from torchmlip.ops.graph import sum_by_index
from torchmlip.ops.transfer import sent_to
from torchmlip.training.predictions import Predictions, predict, stress_volumes
from torchmlip.training.settings import TrainingConfig
from torchmlip.training.synthetic import Bounds

LABELS = ("energy_per_atom", "force", "stress")
TERMS = (*LABELS, "synthetic")
# The default weight of the stress, over that of the forces:
SQUARED_STRESS_SHARE, ABSOLUTE_STRESS_SHARE = 30.0, 5.0
# Replayed frames start at or near their labels, where an absolute error has only noise for a slope.
SOFT_ERRORS = (0.006, 0.03, 0.0015)  # eV, eV/Å and eV/Å³


def numbers_beside(like: Tensor, numbers: Sequence[float]) -> Tensor:
    return sent_to(str(like.device), torch.tensor(numbers, dtype=like.dtype))


def softened(errors: Tensor, floor: float) -> Tensor:
    """A square well below the floor, and the absolute value far above it."""
    return (errors.square() + floor**2).sqrt() - floor if floor else errors


class ErrorSums(nn.Module):
    """Maps a batch to sums that can be added over batches and processes.

    They are [3, TERMS] in float64: the loss's terms, the squared errors, and the count of values.
    """

    def __init__(self, potential: Potential, settings: TrainingConfig) -> None:
        super().__init__()
        self.potential = potential
        self.settings = settings

    def forward(
        self,
        batch: Batch,
        create_graph: bool,
        virial_offset: float = 0.0,
        bounds: Bounds | None = None,
        soft: bool = False,
    ) -> Tensor:
        """`bounds` are those of the batch's last structures, which have no labels.

        With `soft`, an absolute error becomes a square below its entry of `SOFT_ERRORS`.
        """

        def labelled(values: Tensor, places: Tensor, columns: int = 1) -> Tensor:
            """One column serves for all."""
            return (
                values.reshape(len(values), -1)
                .expand(-1, columns)
                .flatten()
                .index_select(0, places)
            )

        with_stress = bounds is not None or len(batch.with_stress) > 0
        predicted = predict(self.potential, batch, with_stress, create_graph)
        energy = labelled(predicted.energies - batch.energies, batch.with_energy)
        per_atom = energy / labelled(batch.sizes, batch.with_energy)
        force = labelled(predicted.forces - batch.forces, batch.with_force, 3)
        stress = stress_weights = batch.stresses.new_zeros(0)
        if predicted.stresses is not None:
            rows, columns = torch.triu_indices(3, 3, device=energy.device)
            offsets = (virial_offset * batch.sizes / stress_volumes(batch))[:, None]
            labels = batch.stresses[:, rows, columns] - offsets * (rows == columns)
            stress = labelled(predicted.stresses[:, rows, columns] - labels, batch.with_stress, 6)
            stress_weights = labelled(batch.weights[:, 2], batch.with_stress, 6)

        kind = self.settings.loss
        force_weights = labelled(batch.weights[batch.graph.structures, 1], batch.with_force, 3)
        of_force = force
        floors = SOFT_ERRORS if soft and kind != "mse" else (0.0, 0.0, 0.0)
        if kind == "norm":  # the count is that of the components, so a length counts three times
            of_force, force_weights = force.view(-1, 3).norm(dim=1), force_weights[::3]
        of_force = softened(of_force, floors[1])
        of_force = 3 * of_force if kind == "norm" else of_force
        of_energy = softened(per_atom if self.settings.energy_per_atom else energy, floors[0])
        penalised = (of_energy, of_force, softened(stress, floors[2]))
        weights = (labelled(batch.weights[:, 0], batch.with_energy), force_weights, stress_weights)
        terms = [
            (errors.square() if kind == "mse" else errors.abs()) @ factors
            for errors, factors in zip(penalised, weights, strict=True)
        ]
        excess = energy[:0] if bounds is None else self.excess(batch, predicted, bounds)
        plain = [error.detach() for error in (per_atom, force, stress, excess)]
        return torch.stack(
            [
                torch.stack([*terms, excess.sum()]),
                torch.stack([error @ error for error in plain]),
                numbers_beside(energy, [len(error) for error in plain]),
            ]
        )

    def excess(self, batch: Batch, predicted: Predictions, bounds: Bounds) -> Tensor:
        """How far each synthetic frame lies outside its bounds.

        The logarithm keeps a wild one, as an untrained network gives, from drowning out the data.
        """

        def outside(values: Tensor, intervals: Tensor) -> Tensor:
            return (values - values.detach().clamp(intervals[:, 0], intervals[:, 1])).abs()

        graph, count, atoms = batch.graph, len(bounds.energies), len(bounds.forces)
        lone = self.potential.reference_energies[graph.species]
        energies = predicted.energies - sum_by_index(lone, graph.structures, graph.structure_count)
        total = outside((energies / batch.sizes)[-count:], bounds.energies)
        if predicted.stresses is not None:
            traces = predicted.stresses.diagonal(dim1=1, dim2=2).sum(1)
            slopes = traces * stress_volumes(batch) / batch.sizes
            total = total + outside(slopes[-count:], bounds.slopes)
        distances = (predicted.forces[-atoms:] - bounds.forces[:, :3]).norm(dim=1)
        by_atom = (distances - bounds.forces[:, 3]).clamp(min=0)
        by_frame = sum_by_index(by_atom, graph.structures[-atoms:], graph.structure_count)
        return torch.log1p(total + (by_frame / batch.sizes)[-count:])


def loss_weights(totals: Tensor, settings: TrainingConfig, late: bool) -> Tensor:
    """The factors that make the loss of the terms: a weighted sum of means over the `totals`."""
    stress_weight = settings.stress_weight
    if stress_weight is None:
        share = SQUARED_STRESS_SHARE if settings.loss == "mse" else ABSOLUTE_STRESS_SHARE
        stress_weight = share * (settings.force_weight or 1.0)
    energy_weight = settings.energy_weight * (settings.late_energy_factor if late else 1.0)
    synthetic_weight = settings.synthetic_weight * (settings.force_weight or settings.energy_weight)
    weights = [energy_weight, settings.force_weight, stress_weight, synthetic_weight]
    return numbers_beside(totals, weights) / totals[2].clamp(min=1)
