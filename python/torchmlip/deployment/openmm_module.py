"""A model bound to an OpenMM topology, as the TorchScript module that OpenMM's forces call."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from ase.data import atomic_numbers
from torch import Tensor, nn

from torchmlip.data.units import KILOJOULE_PER_MOLE
from torchmlip.deployment import torchscript
from torchmlip.deployment.model import Model
from torchmlip.deployment.openmm_binding import CHANGED_BOX, NO_BOX, NOT_FINITE, Binding, bind
from torchmlip.deployment.trained_region import KINDS, new_warnings
from torchmlip.errors import MLIPError, cause_of
from torchmlip.ops.library import keep_constants


class InOpenMMUnits(nn.Module):
    """From all particles' positions and the box to the energy and forces, in kJ/mol and nm."""

    indices: Tensor
    numbers: Tensor
    periodic: Tensor
    fixed_box: Tensor

    def __init__(self, model: nn.Module, binding: Binding) -> None:
        super().__init__()
        self.model, self.needs_box, self.offset = model, binding.needs_box, binding.offset
        self.particles, self.symbols = binding.indices, binding.symbols
        self.trained_densities, self.warned = binding.trained_densities, [0] * KINDS
        self.no_box, self.changed_box, self.not_finite = NO_BOX, CHANGED_BOX, NOT_FINITE
        self.per_electronvolt = 1 / KILOJOULE_PER_MOLE
        keep_constants(
            self,
            indices=torch.tensor(binding.indices),
            numbers=torch.tensor([atomic_numbers[symbol] for symbol in binding.symbols]),
            periodic=torch.ones(3, dtype=torch.bool),
            fixed_box=torch.tensor(binding.fixed_box, dtype=torch.float64),
        )

    def forward(self, positions: Tensor, box: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if box is None and self.needs_box:
            raise ValueError(self.no_box)
        chosen = positions.detach().index_select(0, self.indices).double() * 10
        cell = chosen.new_zeros([3, 3]) if box is None else box.double() * 10
        if (
            box is not None
            and len(self.fixed_box) > 0
            and not torch.allclose(cell, self.fixed_box, 1e-4, 1e-3)
        ):
            raise ValueError(self.changed_box)
        periodic = ~self.periodic if box is None else self.periodic
        results = self.model(self.numbers, chosen, cell, periodic, False)
        energy = (results["energy"] + self.offset) * self.per_electronvolt
        if not bool((energy + results["forces"].sum()).isfinite()):
            raise ValueError(self.not_finite)
        if "extent" in results:
            extent: list[float] = results["extent"].tolist()
            for message in new_warnings(
                extent, self.trained_densities, self.warned, self.particles, self.symbols
            ):
                warnings.warn(message)  # noqa: B028
        # A fresh array, because TorchForce misreads forces that are not contiguous.
        forces = positions.new_zeros(positions.shape)
        own = (results["forces"] * (10 * self.per_electronvolt)).to(positions.dtype)
        return energy, forces.index_copy(0, self.indices, own)


def for_topology(
    model: Model, topology: Any, atoms: Sequence[int] | None, reference_energies: bool
) -> InOpenMMUnits:
    return InOpenMMUnits(model.module, bind(model, topology, atoms, reference_energies))


def call_with_arrays(
    module: nn.Module, arrays: list[np.ndarray], device: str
) -> tuple[float, np.ndarray]:
    with torch.inference_mode(False):
        try:
            energy, forces = torchscript.call(
                module, *(torch.from_numpy(x).to(device) for x in arrays)
            )
        except (RuntimeError, torch.jit.Error) as error:
            raise MLIPError(cause_of(error)) from None
    return float(energy), forces.cpu().numpy()
