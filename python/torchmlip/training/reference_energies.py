"""The energies of lone atoms: given, found among the frames, estimated from a table, or fitted."""

import logging
from typing import Any, NamedTuple

import numpy as np
from ase.data import chemical_symbols

from torchmlip.data.chemistry import COHESIVE_ENERGIES, binding_energies
from torchmlip.data.reading import FrameReader
from torchmlip.data.survey import Survey
from torchmlip.errors import MLIPError
from torchmlip.training.settings import DataConfig

logger = logging.getLogger(__name__)

LARGEST_BINDING = 15.0  # eV per atom; tungsten, the most strongly bound element, has 9
LARGEST_OFFSET = 100.0  # eV for one element, which takes up the binding of its neighbours too
GROUND_STATE_QUANTILE = 0.02  # of the frames' energies; a few too low may be faulty
LEAST_BINDING_ONSET = 0.5  # of the densest frame's mean; lone atoms may be among the frames
HOW_TO_GIVE = (
    "To give the true ones, compute each atom alone in a large box, with the frames' settings and "
    "spin polarisation, and name that file with data.reference_energies."
)


class ReferenceEnergies(NamedTuple):
    energies: list[float]  # eV, by element
    anchored: bool  # whether they are those of lone atoms
    estimated: list[str]  # the elements whose energy came from a table


def reference_energies(
    data: DataConfig, survey: Survey, elements: list[str], is_fine_tuning: bool
) -> ReferenceEnergies:
    """Fine-tuning gets zeros where none are given, and takes the start's."""
    if (given := given_energies(data, survey, elements)) is not None:
        found = ReferenceEnergies(given, True, [])
    elif is_fine_tuning:
        return ReferenceEnergies([0.0] * len(elements), False, [])
    elif data.lone_atoms == "fitted":
        found = ReferenceEnergies(fitted_energies(survey), False, [])
    else:
        found = estimated_energies(survey, elements)
    listed = ", ".join(f"{name} {x:.4f}" for name, x in zip(elements, found.energies, strict=True))
    logger.info(f"Reference energies in eV: {listed}")
    if found.estimated:
        logger.info(
            f"The frames do not fix the energy of a lone atom of {', '.join(found.estimated)}, so "
            f"it is estimated from tabulated cohesive energies. {HOW_TO_GIVE}"
        )
    return found


def binding_statistics(survey: Survey, references: ReferenceEnergies) -> dict[str, Any]:
    """For layers/binding.py. Where the compositions leave a choice, the tables decide.

    Only for molecules: in a solid, the loss of binding at a surface is what the network must learn.
    """
    if survey.has_periodic_frames or not references.anchored or not len(survey.energies.per_atom):
        return {}
    numbers = sorted(survey.atoms)
    tabulated = COHESIVE_ENERGIES[numbers]
    fit = survey.energies.fit(numbers, start=np.array(references.energies) - tabulated)
    depths = (tabulated - fit.energies).clip(0, LARGEST_BINDING).round(4).tolist()
    lowest, _, densest = survey.densities
    return {
        "mean_bindings": {chemical_symbols[z]: x for z, x in zip(numbers, depths, strict=True)},
        "binding_onset": round(max(lowest, LEAST_BINDING_ONSET * densest), 4),
    }


def fitted_energies(survey: Survey) -> list[float]:
    fit = survey.energies.fit(sorted(survey.atoms))
    warn_unless_unique(survey, fit.is_unique)
    return fit.energies.tolist()


def warn_unless_unique(survey: Survey, is_unique: bool) -> None:
    if len(survey.energies.per_atom) and not is_unique:
        logger.warning(
            "The frames' compositions do not fix each element's reference energy, so one of many "
            "choices is taken. That does not affect the forces. To compare the energies of other "
            "compositions, give data.reference_energies."
        )


def estimated_energies(survey: Survey, elements: list[str]) -> ReferenceEnergies:
    """Such that the lowest frames are bound as the tables say, and dissociated ones not at all."""
    numbers, table, apart = sorted(survey.atoms), survey.energies, survey.dissociated
    if not len(table.per_atom):
        return ReferenceEnergies([0.0] * len(elements), True, [])
    fixed = apart.fit(numbers)
    # The combinations of elements' energies that the dissociated frames leave free.
    shares = apart.shares(numbers)
    free = np.eye(len(numbers)) - np.linalg.pinv(shares, 1e-9) @ shares
    fractions = table.shares(numbers)[table.kinds]
    is_bound = ~np.array(survey.is_dissociated, bool)
    targets = table.per_atom + binding_energies(numbers, fractions) - fractions @ fixed.energies
    design, targets = (fractions @ free)[is_bound], targets[is_bound]
    changes = np.zeros(len(numbers))
    if len(targets):
        inverse = np.linalg.pinv(design, 1e-9) * (np.abs(design).max() > 1e-9)
        targets += np.quantile(targets - design @ (inverse @ targets), GROUND_STATE_QUANTILE)
        changes = free @ inverse @ targets
    warn_unless_unique(survey, table.fit(numbers).is_unique)
    estimated = [name for name, x in zip(elements, free.diagonal(), strict=True) if x > 1e-6]
    return ReferenceEnergies((fixed.energies + changes).tolist(), True, estimated)


def given_energies(data: DataConfig, survey: Survey, elements: list[str]) -> list[float] | None:
    """The energies of lone atoms: from the configuration, else from among the frames."""
    given, source = data.reference_energies, "data.reference_energies"
    if isinstance(given, list):
        given = read_lone_atoms(given, data)
    if given is None:
        lone = survey.lone_energies
        if not all(len(lone.get(element, ())) == 1 for element in elements):
            return None
        given, source = {element: min(lone[element]) for element in elements}, "the lone atoms"
        logger.info("The frames have one lone atom of each element. Those give the zero of energy.")
    if missing := [element for element in elements if element not in given]:
        raise MLIPError(f"{source} lacks {', '.join(missing)}. Give one for each element.")
    energies = [given[element] for element in elements]
    require_same_zero(survey, energies, source)
    return energies


def read_lone_atoms(names: list[str], data: DataConfig) -> dict[str, float]:
    options = data.model_copy(update=dict.fromkeys(("forces_key", "stress_key", "virial_key")))
    energies: dict[str, float] = {}
    for frame in FrameReader(names, options):
        if len(frame.atoms) != 1 or frame.labels.energy is None:
            raise MLIPError(
                f"{frame.origin}: data.reference_energies needs lone atoms with energies."
            )
        symbol = frame.atoms.symbols[0]
        if energies.setdefault(symbol, frame.labels.energy) != frame.labels.energy:
            raise MLIPError(f"{frame.origin}: {symbol} has a second energy. Remove one of them.")
    return energies


def require_same_zero(survey: Survey, energies: list[float], source: str) -> None:
    numbers = sorted(survey.atoms)
    if not len(survey.energies.per_atom):
        return
    offsets = survey.energies.fit(numbers, start=np.array(energies))
    bindings = survey.energies.shares(numbers) @ offsets.energies  # by composition
    # A rare element hardly shows in the bindings, but then the fit tells it from the others.
    is_far = np.abs(offsets.energies) > LARGEST_OFFSET + 5 * offsets.uncertainties
    if abs(np.median(bindings)) > LARGEST_BINDING or is_far.any():
        worst = int(np.abs(offsets.energies).argmax())
        found = (
            f"{offsets.energies[worst]:+.0f} eV for each {chemical_symbols[numbers[worst]]} atom"
            if offsets.is_unique
            else f"{np.median(bindings):+.1f} eV per atom"
        )
        raise MLIPError(
            f"The frames lie {found} from {source}, so the two have different zeros or units. "
            "Correct those energies, or remove them to have them fitted."
        )
