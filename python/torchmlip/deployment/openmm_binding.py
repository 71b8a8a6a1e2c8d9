"""A model bound to an OpenMM topology, and the engine as a PythonForce calls it. No torch."""

import functools
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from ase.data import chemical_symbols

from torchmlip import _engine
from torchmlip.data.units import KILOJOULE_PER_MOLE
from torchmlip.data.validity import require_known
from torchmlip.deployment.metadata import StoredPlan
from torchmlip.deployment.model import Model, open_engine
from torchmlip.deployment.trained_region import KINDS, new_warnings, trained_densities
from torchmlip.errors import MLIPError, require_argument
from torchmlip.machine import engine_threads

NO_BOX = (
    "The topology is periodic, but the force gets no box. "
    "Call force.setUsesPeriodicBoundaryConditions(True)."
)
CHANGED_BOX = (
    "The box differs from the topology's, but this model's forces are not conservative, so it has "
    "no pressure. Remove the barostat, or give the topology the box that you run in."
)
NOT_FINITE = "The energy or a force is not finite. Do two atoms overlap?"
NO_CELL = np.zeros((3, 3))
PERIODIC = {is_periodic: np.full(3, is_periodic) for is_periodic in (False, True)}


class Binding(NamedTuple):
    """A force cannot see a barostat, only the box that it moves. So a model that must not meet one
    gets a `fixed_box`; for other models that is empty.
    """

    indices: list[int]  # of the particles that the model acts on
    symbols: list[str]
    elements: list[str]  # of the model file
    needs_box: bool
    offset: float  # eV, added to the energy
    fixed_box: list[list[float]]  # Å
    trained_densities: list[float]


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


def bind(
    model: Model, topology: Any, atoms: Sequence[int] | None, reference_energies: bool
) -> Binding:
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
    if periodic and model._engine is None and model.module.isolated_only:
        raise MLIPError(f"{model.module.periodic_refusal} The topology has a box.")
    fixed_box = np.zeros((0 if model.metadata["conservative"] else 3, 3))
    if periodic and len(fixed_box):
        fixed_box = np.array(box.value_in_unit(unit.angstrom))
    elements, densities = model.metadata["elements"], trained_densities(model.metadata)
    return Binding(indices, symbols, elements, periodic, offset, fixed_box.tolist(), densities)


def positions_and_box(state: Any) -> list[np.ndarray]:
    """In nm. There is a box if the force is periodic.

    OpenMM's public methods attach units, a fixed cost that a small molecule's step feels.
    """
    import openmm

    positions = np.empty((state._getNumParticles(), 3))
    state._getVectorAsNumpy(state.Positions, positions)
    try:
        return [positions, np.array(openmm._openmm.State_getPeriodicBoxVectors(state))]
    except openmm.OpenMMException:
        return [positions]


class EngineComputation:
    """The callable of a PythonForce. It pickles with its plan, so a saved System is whole.

    Saved Systems refer to this class by its module, its name and its arguments: keep all.
    """

    def __init__(
        self, plan: str, arrays: bytes, binding: dict[str, Any], device: str = "cpu"
    ) -> None:
        self.device = device
        self.plan, self.binding = StoredPlan(plan, arrays), Binding(**binding)
        self.indices = np.array(self.binding.indices)
        self.places = np.array([self.binding.elements.index(x) for x in self.binding.symbols])
        self.warned = [0] * KINDS
        self.is_in_order = self.binding.indices == list(range(len(self.indices)))

    def __reduce__(self) -> tuple[type, tuple[str, bytes, dict[str, Any], str]]:
        return type(self), (*self.plan, self.binding._asdict(), self.device)

    @functools.cached_property
    def engine(self) -> _engine.Model:
        return open_engine(self.plan, "The force's model", self.device)

    def __call__(self, state: Any) -> tuple[float, np.ndarray]:
        """In kJ/mol and nm."""
        binding, (positions, *box) = self.binding, positions_and_box(state)
        cell = 10 * box[0] if box else NO_CELL
        if binding.needs_box and not box:
            raise MLIPError(NO_BOX)
        if box and binding.fixed_box and not np.allclose(cell, binding.fixed_box, 1e-4, 1e-3):
            raise MLIPError(CHANGED_BOX)
        acts_on_all = self.is_in_order and len(positions) == len(self.indices)
        own = positions if acts_on_all else positions[self.indices]
        geometry = 10 * own, cell, PERIODIC[bool(box)]
        committee = [(self.engine, self.places)]
        try:
            (results,) = _engine.evaluate(
                committee, *geometry, False, False, False, engine_threads()
            )
        except (RuntimeError, ValueError) as error:
            raise MLIPError(str(error)) from None
        if not results["is_finite"]:
            raise MLIPError(NOT_FINITE)
        names = binding.indices, binding.symbols
        for message in new_warnings(
            results["extent"], binding.trained_densities, self.warned, *names
        ):
            warnings.warn(message)  # noqa: B028
        forces = own_forces = results["forces"] * (10 / KILOJOULE_PER_MOLE)
        if not acts_on_all:
            forces = np.zeros_like(positions)
            forces[self.indices] = own_forces
        return (results["energy"] + binding.offset) / KILOJOULE_PER_MOLE, forces
