"""Forces and systems for OpenMM."""

import functools
import importlib.util
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from ase.data import chemical_symbols
from torch import Tensor, nn

from torchmlip.data.batches import require_known
from torchmlip.deployment import torchscript
from torchmlip.deployment.model import load_for_dynamics
from torchmlip.errors import MLIPError, cause_of
from torchmlip.files import PathLike
from torchmlip.ops.library import keep_constants

try:
    import openmm
    from openmm import unit
except ImportError:
    raise MLIPError('OpenMM is not installed. Run: pip install "torchmlip[openmm]"') from None

__all__ = ["create_force", "create_system"]

logger = logging.getLogger(__name__)

KILOJOULES_PER_MOLE = 96.48533212331002  # in one eV, by the SI of 2019


def create_force(
    model: PathLike,
    topology: Any,
    atoms: Sequence[int] | None = None,
    backend: str = "auto",
    *,
    reference_energies: bool = True,
) -> Any:
    """An OpenMM force from a model file. It is periodic if the topology has a box.

    Args:
        atoms: The indices of the particles that the model acts on; by default all.
        backend: `torchforce`, `pythonforce`, or `auto` for the first where openmm-torch imports.
        reference_energies: False to leave the per-element reference energies out of the energy.
    """
    if backend not in ("auto", "torchforce", "pythonforce"):
        raise MLIPError(f"The backend must be auto, torchforce or pythonforce, not '{backend}'.")
    loaded = load_for_dynamics(model, "cpu")
    indices = list(range(topology.getNumAtoms())) if atoms is None else [int(i) for i in atoms]
    numbers = _atomic_numbers(topology, indices)
    symbols = [chemical_symbols[number] for number in numbers]
    require_known(symbols, loaded.metadata["elements"])
    references = loaded.metadata["reference_energies"]
    offset = 0.0 if reference_energies else -sum(references[symbol] for symbol in symbols)
    box = topology.getPeriodicBoxVectors()
    periodic = box is not None
    if periodic and loaded.module.isolated_only:
        raise MLIPError(f"{loaded.module.periodic_refusal} The topology has a box.")
    is_pinned = periodic and not loaded.metadata["conservative"]
    fixed_box = np.array(box.value_in_unit(unit.nanometer)) if is_pinned else np.zeros((0, 3))
    module = torchscript.compile_module(
        _InOpenMMUnits(loaded.module, indices, numbers, periodic, offset, fixed_box)
    )

    openmmtorch = None if backend == "pythonforce" else _import_openmmtorch(backend == "torchforce")
    if openmmtorch is None:
        force = openmm.PythonForce(_Computation(torchscript.to_bytes(module), periodic))
    else:
        with torchscript.without_deprecation_warnings():
            force = openmmtorch.TorchForce(module)
        force.setOutputsForces(True)
    force.setUsesPeriodicBoundaryConditions(periodic)
    return force


def create_system(
    model: PathLike, topology: Any, backend: str = "auto", *, reference_energies: bool = True
) -> Any:
    """An OpenMM system with the topology's masses and box, and the model as its only force."""
    system = openmm.System()
    system.addForce(
        create_force(model, topology, None, backend, reference_energies=reference_energies)
    )
    for atom in topology.atoms():
        system.addParticle(atom.element.mass)
    if (box := topology.getPeriodicBoxVectors()) is not None:
        system.setDefaultPeriodicBoxVectors(*box)
    return system


def _atomic_numbers(topology: Any, indices: list[int]) -> list[int]:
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


def _import_openmmtorch(required: bool) -> Any:
    try:
        import openmmtorch
    except ImportError as error:
        if required:
            raise MLIPError(
                f"The torchforce backend needs openmm-torch, which does not import ({error}). "
                "Install a build for this torch, or use backend='pythonforce'."
            ) from None
        if importlib.util.find_spec("openmmtorch") is not None:
            logger.warning(f"openmm-torch does not import ({error}), so PythonForce is used.")
        return None
    return openmmtorch


class _InOpenMMUnits(nn.Module):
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
        indices: list[int],
        numbers: list[int],
        periodic: bool,
        offset: float,
        fixed_box: np.ndarray,
    ) -> None:
        super().__init__()
        self.model = model
        self.offset = offset
        self.per_electronvolt = KILOJOULES_PER_MOLE
        keep_constants(
            self,
            indices=torch.tensor(indices),
            numbers=torch.tensor(numbers),
            periodic=torch.tensor([periodic] * 3),
            fixed_box=torch.from_numpy(fixed_box).double() * 10,
        )

    def forward(self, positions: Tensor, box: Tensor | None = None) -> tuple[Tensor, Tensor]:
        chosen = positions.detach().index_select(0, self.indices).double() * 10
        cell = chosen.new_zeros([3, 3]) if box is None else box.double() * 10
        if len(self.fixed_box) > 0 and not torch.allclose(cell, self.fixed_box, 1e-4, 1e-3):
            raise ValueError(
                "The box differs from the topology's, but this model's forces are not "
                "conservative, so it has no pressure. Remove the barostat, or give the topology "
                "the box that you run in."
            )
        results = self.model(self.numbers, chosen, cell, self.periodic, False)
        energy = (results["energy"] + self.offset) * self.per_electronvolt
        if not bool((energy + results["forces"].sum()).isfinite()):
            raise ValueError("The energy or a force is not finite. Do two atoms overlap?")
        # A fresh array, because TorchForce misreads forces that are not contiguous.
        forces = positions.new_zeros(positions.shape)
        own = (results["forces"] * (10 * self.per_electronvolt)).to(positions.dtype)
        return energy, forces.index_copy(0, self.indices, own)


class _Computation:
    """The callable of a PythonForce. It pickles as the module's bytes, so a saved System is whole.

    Saved Systems refer to this class by its name and its arguments: keep both.
    """

    def __init__(self, content: bytes, periodic: bool) -> None:
        self.content = content
        self.periodic = periodic

    def __reduce__(self) -> tuple[type, tuple[bytes, bool]]:
        return type(self), (self.content, self.periodic)

    @functools.cached_property
    def module(self) -> nn.Module:
        return torchscript.from_bytes(self.content)

    def __call__(self, state: Any) -> tuple[float, np.ndarray]:
        arrays = [state.getPositions(asNumpy=True)]
        if self.periodic:
            arrays.append(state.getPeriodicBoxVectors(asNumpy=True))
        with torch.inference_mode(False):
            tensors = [torch.from_numpy(array.value_in_unit(unit.nanometer)) for array in arrays]
            try:
                energy, forces = torchscript.call(self.module, *tensors)
            except (RuntimeError, torch.jit.Error) as error:
                raise MLIPError(cause_of(error)) from None
        return float(energy), forces.numpy()
