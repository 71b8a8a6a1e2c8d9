"""Which properties a structure has, and computing the chosen ones."""

import contextlib
import logging
import sys
from collections.abc import Callable, Sequence

from ase import Atoms
from ase.calculators.calculator import BaseCalculator, PropertyNotImplementedError

from torchmlip.deployment.metadata import read_metadata
from torchmlip.errors import MLIPError, cause_of, suggest
from torchmlip.properties import crystal, defects, molecule, vibrations
from torchmlip.properties.subject import Subject, Values, cohesive_energy

logger = logging.getLogger(__name__)

Steps = dict[str, Callable[[Subject], Values]]

# The first of each is always computed, since all others start from it.
OF_CRYSTALS: Steps = {
    "cell": crystal.cell,
    "eos": crystal.equation_of_state,
    "cohesive": cohesive_energy,
    "elastic": crystal.elastic_constants,
    "vacancy": defects.vacancies,
    "surfaces": defects.surfaces,
    "phonons": vibrations.phonons,
}
OF_MOLECULES: Steps = {
    "geometry": molecule.geometry,
    "cohesive": cohesive_energy,
    "frequencies": vibrations.frequencies,
}
# A key of the JSON serves as the name of the step that gives it.
STEP_OF_KEY = {
    "lattice_lengths": "cell",
    "bulk_modulus": "eos",
    "equation_of_state": "eos",
    "cohesive_energy": "cohesive",
    "elastic_constants": "elastic",
    "vacancy_energy": "vacancy",
    "surface_energies": "surfaces",
    "phonon_bands": "phonons",
}


def plan(atoms: Atoms, only: Sequence[str]) -> tuple[Atoms, Steps]:
    """The structure to start from, and the steps."""
    if molecule.is_molecule(atoms):
        atoms, steps, kind = (
            Atoms(atoms.numbers, atoms.positions, cell=atoms.cell),
            OF_MOLECULES,
            "molecule",
        )
        if len(atoms) == 1:
            raise MLIPError("The structure is a lone atom. Give a crystal or a molecule.")
    elif atoms.pbc.all():
        steps, kind = OF_CRYSTALS, "crystal"
    else:
        raise MLIPError(
            "The structure is periodic in some directions only. Give the bulk crystal: its "
            "surfaces are cut from it."
        )
    names = [STEP_OF_KEY.get(name, name) for name in only]
    for name in names:
        if name not in steps:
            raise MLIPError(f"A {kind} has no property '{name}'. {suggest(name, steps)}")
    wanted = {next(iter(steps)), *(names or steps)}
    return atoms, {name: step for name, step in steps.items() if name in wanted}


def compute(atoms: Atoms, steps: Steps, calculator: BaseCalculator, name: str) -> Values:
    """`name` is the calculator's, for messages."""
    values: Values = {"calculator": name}
    step = next(iter(steps))
    try:
        with contextlib.redirect_stdout(sys.stderr):  # a calculator's chatter is no result
            subject = Subject(atoms, calculator)
            for step, function in steps.items():
                logger.info(f"{name}: {step}")
                values |= function(subject)
    except PropertyNotImplementedError:
        raise MLIPError(
            f"{name} gives no stress or no forces, which the relaxation needs. Use a calculator "
            "that does, or a model whose forces are gradients."
        ) from None
    except Exception as error:  # another program's calculator raises errors of every kind
        raise MLIPError(f"{name} failed at '{step}': {cause_of(error)}") from None
    return values | {"notes": subject.notes}


def note_estimates(values: Values, model: str, atoms: Atoms) -> None:
    estimated = set(read_metadata(model).get("estimated_atoms", ())) & set(atoms.symbols)
    if estimated and "cohesive_energy" in values:
        values["notes"].append(
            "The cohesive energy is no prediction: the lone atom of "
            f"{', '.join(sorted(estimated))} was estimated from a table. Train with "
            "data.reference_energies to give the true one."
        )
