"""Forces and systems for OpenMM."""

import functools
import importlib.util
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from torchmlip.deployment.model import Model, load_for_dynamics
from torchmlip.deployment.openmm_binding import EngineComputation, bind, positions_and_box
from torchmlip.deployment.operator_hook import load_operators
from torchmlip.errors import MLIPError, require_argument
from torchmlip.files import PathLike
from torchmlip.installation import import_engine
from torchmlip.machine import require_device, torch_device, warn_once

# OpenMM loads its plugins when it is imported, and that of TorchForce needs torch's libraries.
if sys.modules.get("openmmtorch") or importlib.util.find_spec("openmmtorch"):
    load_operators()
openmm = import_engine("openmm")

__all__ = ["create_force", "create_system"]

FRAMEWORK_BONDS = 1.1  # for each atom; a peptide has 1.02, MOF-5 1.2 and silicon 2


def create_force(
    model: PathLike,
    topology: Any,
    atoms: Sequence[int] | None = None,
    backend: str = "auto",
    *,
    reference_energies: bool = True,
    device: str = "auto",
) -> Any:
    """An OpenMM force from a model file. It is periodic if the topology has a box.

    Args:
        atoms: The indices of the particles that the model acts on; by default all.
        backend: `torchforce`, `pythonforce`, or `auto` for the first where openmm-torch imports.
        reference_energies: False to leave the per-element reference energies out of the energy.
        device: auto, cpu or cuda, for a PythonForce. A TorchForce runs where its platform does.
    """
    if not isinstance(backend, str) or backend not in ("auto", "torchforce", "pythonforce"):
        raise MLIPError(f"The backend must be auto, torchforce or pythonforce, not '{backend}'.")
    require_argument("topology", topology, hasattr(topology, "getPeriodicBoxVectors"), "a Topology")
    require_device(device)
    if backend == "torchforce" and device != "auto":
        raise MLIPError("A TorchForce runs where OpenMM's platform does. Leave `device` out.")
    periodic = topology.getPeriodicBoxVectors() is not None
    is_python = backend == "pythonforce" or device != "auto"
    openmmtorch = None if is_python else _import_openmmtorch(backend == "torchforce")
    choices = topology, atoms, reference_energies
    if openmmtorch is not None:
        force = _torch_force(openmmtorch, model, choices)
    elif (loaded := load_for_dynamics(model, device))._plan is not None:
        binding = bind(loaded, *choices)._asdict()
        force = openmm.PythonForce(EngineComputation(*loaded._plan, binding, device))
    else:
        force = openmm.PythonForce(_Computation(_scripted(loaded, choices), periodic, device))
    force.setUsesPeriodicBoundaryConditions(periodic)
    return force


def _torch_force(openmmtorch: Any, path: PathLike, choices: tuple[Any, Any, bool]) -> Any:
    from torchmlip.deployment import torchscript
    from torchmlip.deployment.openmm_module import for_topology
    from torchmlip.deployment.torchforce_file import load_for_torchforce

    module = torchscript.compile_module(for_topology(load_for_torchforce(path), *choices))
    with torchscript.without_deprecation_warnings():
        force = openmmtorch.TorchForce(module)
    force.setOutputsForces(True)
    return force


def _scripted(model: Model, choices: tuple[Any, Any, bool]) -> bytes:
    from torchmlip.deployment import torchscript
    from torchmlip.deployment.openmm_module import for_topology

    return torchscript.to_bytes(torchscript.compile_module(for_topology(model, *choices)))


def create_system(
    model: PathLike,
    topology: Any,
    backend: str = "auto",
    *,
    reference_energies: bool = True,
    device: str = "auto",
) -> Any:
    """An OpenMM system with the topology's masses and box, and the model as its first force.

    In a box, a second force without energy tells OpenMM the topology's molecules, so that it keeps
    them whole when it wraps positions and when a barostat scales them.
    """
    system = openmm.System()
    system.addForce(
        create_force(
            model, topology, None, backend, reference_energies=reference_energies, device=device
        )
    )
    for atom in topology.atoms():
        system.addParticle(atom.element.mass)
    if (box := topology.getPeriodicBoxVectors()) is not None:
        system.setDefaultPeriodicBoxVectors(*box)
        if bonds := _bonds_of_molecules(topology):
            molecules = openmm.CustomBondForce("0")
            molecules.setName("Molecules")
            for first, second in bonds:
                molecules.addBond(first, second)
            system.addForce(molecules)
    return system


def _bonds_of_molecules(topology: Any) -> list[list[int]]:
    """Without those of a framework, which a barostat must be able to stretch."""
    count = topology.getNumAtoms()
    bonds = np.array([(a.index, b.index) for a, b in topology.bonds()], int).reshape(-1, 2)
    _, parts = connected_components(coo_array((np.ones(len(bonds)), bonds.T), (count, count)))
    sizes = np.bincount(parts)
    links = np.bincount(parts[bonds[:, 0]], minlength=len(sizes))
    is_framework = (2 * sizes > count) & (links > FRAMEWORK_BONDS * sizes)
    return bonds[~is_framework[parts[bonds[:, 0]]]].tolist()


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
            warn_once(f"openmm-torch does not import ({error}), so PythonForce is used.")
        return None
    return openmmtorch


class _Computation:
    """The callable of a PythonForce for a file without a plan. It pickles as the module's bytes.

    Saved Systems refer to this class by its name and its arguments: keep both.
    """

    def __init__(self, content: bytes, periodic: bool, device: str = "cpu") -> None:
        self.content, self.device = content, device
        self.periodic = periodic  # the topology; the force may have been told otherwise since

    def __reduce__(self) -> tuple[type, tuple[bytes, bool, str]]:
        return type(self), (self.content, self.periodic, self.device)

    @functools.cached_property
    def place(self) -> str:
        return torch_device(self.device)

    @functools.cached_property
    def module(self) -> Any:
        from torchmlip.deployment import torchscript

        return torchscript.from_bytes(self.content, self.place)

    def __call__(self, state: Any) -> tuple[float, np.ndarray]:
        from torchmlip.deployment.openmm_module import call_with_arrays

        return call_with_arrays(self.module, positions_and_box(state), self.place)
