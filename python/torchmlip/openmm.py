"""Forces and systems for OpenMM."""

import functools
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from torchmlip.deployment import torchscript
from torchmlip.deployment.model import load_for_dynamics
from torchmlip.deployment.openmm_module import for_topology
from torchmlip.errors import MLIPError, cause_of
from torchmlip.files import PathLike
from torchmlip.installation import import_engine

openmm, unit = import_engine("openmm"), import_engine("openmm.unit")

__all__ = ["create_force", "create_system"]

logger = logging.getLogger(__name__)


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
    periodic = topology.getPeriodicBoxVectors() is not None
    loaded = load_for_dynamics(model, "cpu")
    module = torchscript.compile_module(for_topology(loaded, topology, atoms, reference_energies))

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


def _import_openmmtorch(required: bool) -> Any:
    try:
        import openmmtorch
    except (ImportError, OSError) as error:
        if required:
            raise MLIPError(
                f"The torchforce backend needs openmm-torch, which does not import ({error}). "
                "Install a build for this torch, or use backend='pythonforce'."
            ) from None
        if not (isinstance(error, ModuleNotFoundError) and error.name == "openmmtorch"):
            _warn_once(f"openmm-torch does not import ({error}), so PythonForce is used.")
        return None
    return openmmtorch


@functools.cache
def _warn_once(message: str) -> None:
    logger.warning(message)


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
