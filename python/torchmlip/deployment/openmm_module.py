"""A model bound to an OpenMM topology, as the module that OpenMM's forces call."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from ase.data import chemical_symbols
from torch import Tensor, nn

from torchmlip.data.batches import require_known
from torchmlip.data.units import KILOJOULE_PER_MOLE
from torchmlip.deployment.model import Model
from torchmlip.deployment.trained_region import RegionWatch
from torchmlip.errors import MLIPError, require_argument
from torchmlip.ops.library import keep_constants


class InOpenMMUnits(nn.Module):
    """From all particles' positions and the box to the energy and forces, in kJ/mol and nm.

    A force cannot see a barostat, only the box that it moves. So a model that must not meet one
    gets a `fixed_box`; for other models that is empty.
    """

    indices: Tensor
    numbers: Tensor
    periodic: Tensor
    fixed_box: Tensor

    def __init__(
        self,
        model: nn.Module,
        watch: RegionWatch,
        indices: list[int],
        numbers: list[int],
        needs_box: bool,
        offset: float,
        fixed_box: np.ndarray,
    ) -> None:
        super().__init__()
        self.model, self.watch = model, watch
        self.needs_box = needs_box
        self.offset = offset
        self.per_electronvolt = 1 / KILOJOULE_PER_MOLE
        keep_constants(
            self,
            indices=torch.tensor(indices),
            numbers=torch.tensor(numbers),
            periodic=torch.ones(3, dtype=torch.bool),
            fixed_box=torch.from_numpy(fixed_box).double() * 10,
        )

    def forward(self, positions: Tensor, box: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if box is None and self.needs_box:
            raise ValueError(
                "The topology is periodic, but the force gets no box. "
                "Call force.setUsesPeriodicBoundaryConditions(True)."
            )
        chosen = positions.detach().index_select(0, self.indices).double() * 10
        cell = chosen.new_zeros([3, 3]) if box is None else box.double() * 10
        if (
            box is not None
            and len(self.fixed_box) > 0
            and not torch.allclose(cell, self.fixed_box, 1e-4, 1e-3)
        ):
            raise ValueError(
                "The box differs from the topology's, but this model's forces are not "
                "conservative, so it has no pressure. Remove the barostat, or give the topology "
                "the box that you run in."
            )
        periodic = ~self.periodic if box is None else self.periodic
        results = self.model(self.numbers, chosen, cell, periodic, False)
        energy = (results["energy"] + self.offset) * self.per_electronvolt
        if not bool((energy + results["forces"].sum()).isfinite()):
            raise ValueError("The energy or a force is not finite. Do two atoms overlap?")
        if "extent" in results:
            for message in self.watch(results["extent"], self.numbers, self.indices):
                warnings.warn(message)  # noqa: B028
        # A fresh array, because TorchForce misreads forces that are not contiguous.
        forces = positions.new_zeros(positions.shape)
        own = (results["forces"] * (10 * self.per_electronvolt)).to(positions.dtype)
        return energy, forces.index_copy(0, self.indices, own)


def atomic_numbers_of(topology: Any, indices: list[int]) -> list[int]:
    particles = list(topology.atoms())
    if (
        not indices
        or len(set(indices)) < len(indices)
        or not 0 <= min(indices) <= max(indices) < len(particles)
    ):
        raise MLIPError(
            f"'atoms' must list particles from 0 to {len(particles) - 1}, each at most once."
        )
    for particle in (particles[index] for index in indices):
        if particle.element is None:
            raise MLIPError(
                f"Particle {particle.index} ({particle.name} of {particle.residue.name}) has no "
                "element. Give it one, or leave it out of 'atoms'."
            )
    return [particles[index].element.atomic_number for index in indices]


def for_topology(
    model: Model, topology: Any, atoms: Sequence[int] | None, reference_energies: bool
) -> InOpenMMUnits:
    from openmm import unit

    listed = range(topology.getNumAtoms()) if atoms is None else atoms
    listed = list(listed) if isinstance(listed, Iterable) else [None]
    is_whole = all(np.asarray(i).dtype.kind in "iuf" and np.ndim(i) == 0 == i % 1 for i in listed)
    require_argument("atoms", atoms, is_whole, "a list of particles' indices")
    indices = [int(index) for index in listed]
    numbers = atomic_numbers_of(topology, indices)
    symbols = [chemical_symbols[number] for number in numbers]
    require_known(symbols, model.metadata["elements"])
    references = model.metadata["reference_energies"]
    offset = 0.0 if reference_energies else -sum(references[symbol] for symbol in symbols)
    box = topology.getPeriodicBoxVectors()
    periodic = box is not None
    if periodic and model.module.isolated_only:
        raise MLIPError(f"{model.module.periodic_refusal} The topology has a box.")
    fixed_box = np.zeros((0 if model.metadata["conservative"] else 3, 3))
    if periodic and len(fixed_box):
        fixed_box = np.array(box.value_in_unit(unit.nanometer))
    watch = RegionWatch(model.metadata)
    return InOpenMMUnits(model.module, watch, indices, numbers, periodic, offset, fixed_box)
