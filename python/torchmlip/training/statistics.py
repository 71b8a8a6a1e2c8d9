"""What a model takes from its training frames before training starts."""

import logging
from collections.abc import Iterable

import numpy as np
import torch
from ase.data import atomic_numbers, chemical_symbols, covalent_radii

from torchmlip.data.batches import make_sample
from torchmlip.data.frames import Frame
from torchmlip.data.reading import FrameReader
from torchmlip.data.store import StoredFrames
from torchmlip.data.survey import Survey
from torchmlip.errors import MLIPError
from torchmlip.models.contract import Statistics
from torchmlip.ops.contacts import pair_name
from torchmlip.ops.crowding import Crowding
from torchmlip.ops.graph import make_graph
from torchmlip.training.config import Config
from torchmlip.training.settings import DataConfig

logger = logging.getLogger(__name__)

LARGEST_BINDING = 15.0  # eV per atom; tungsten, the most strongly bound element, has 9
LARGEST_OFFSET = 100.0  # eV for one element, which takes up the binding of its neighbours too
FLOOR_SHARE = 0.9  # of a pair's shortest distance; trained networks can plunge from 0.83 of it
HIGHEST_FLOOR = 0.5  # Å above the covalent distance, for a pair that never came close
LOWEST_WALL = 10.0  # eV per atom
WALL_PER_FORCE = 1.0  # Å; a repulsion dies away over a shorter length, so its energy is lower


def measure(frames: StoredFrames, config: Config) -> Statistics:
    survey = Survey(config.model.cutoff, config.model.reach)
    for frame in frames:
        survey.add(frame)
    if survey.edges == 0:
        raise MLIPError(
            f"No two atoms of the training frames are closer than {config.model.cutoff} Å. "
            "Give data.length_unit if positions are not in Å, or raise model.cutoff."
        )
    survey.doubts()
    elements = [chemical_symbols[number] for number in sorted(survey.atoms)]
    found = survey.shortest_distances()
    pair, (distance, origin) = min(found.items(), key=lambda item: item[1])
    logger.info(f"The shortest distance is {distance:.2f} Å ({pair}, {origin})")
    distances = {pair: distance for pair, (distance, _) in found.items()}
    given = given_energies(config.data, survey, elements)
    is_fitted = given is None and config.start is None
    energies = fitted_energies(survey) if is_fitted else given or [0.0] * len(elements)
    if is_fitted or given:
        listed = ", ".join(f"{name} {x:.4f}" for name, x in zip(elements, energies, strict=True))
        logger.info(f"Reference energies in eV: {listed}")
    floors = contact_floors(elements, distances)
    return Statistics(
        elements=elements,
        mean_neighbors=survey.mean_neighbors,
        energy_scale=survey.force_rms
        if survey.force_rms > 1e-3
        else 1.0,  # relaxed frames set none
        reference_energies=energies,
        anchored=given is not None,
        shortest_distances=distances,
        contact_floors=floors,
        crowding_limit=crowding_limit(frames, elements, floors, config.model.cutoff),
        wall_height=wall_height(survey),
    )


def contact_floors(elements: list[str], shortest: dict[str, float]) -> dict[str, float]:
    radii = {name: float(covalent_radii[atomic_numbers[name]]) for name in elements}
    bonds = {pair_name(a, b): radii[a] + radii[b] for a in elements for b in elements}
    return {
        pair: round(min(FLOOR_SHARE * shortest.get(pair, bond), bond + HIGHEST_FLOOR), 4)
        for pair, bond in bonds.items()
    }


def crowding_limit(
    frames: Iterable[Frame], elements: list[str], floors: dict[str, float], cutoff: float
) -> float:
    """Twice the highest in the frames, with room for at least one more neighbour at its floor."""
    crowding, highest = Crowding(elements, floors, cutoff), 0.0
    longest = float(crowding.by_pair[..., 0].max())
    for frame in frames:
        _, species, centers, neighbors, vectors = make_sample(frame, elements, longest)
        graph = make_graph(species, centers, neighbors, torch.zeros_like(species), 1)
        highest = max(highest, float(crowding(vectors, graph).max()))
    return round(highest + max(highest, 1.0), 4)


def wall_height(survey: Survey) -> float:
    """Above the energy that the network will give an atom, or the wall would be a hole."""
    highest = survey.energies.fit(sorted(survey.atoms)).residuals.max(initial=0.0)
    return round(max(LOWEST_WALL, WALL_PER_FORCE * survey.largest_force, 2 * float(highest)), 4)


def fitted_energies(survey: Survey) -> list[float]:
    fit = survey.energies.fit(sorted(survey.atoms))
    if len(fit.residuals) and not fit.is_unique:
        logger.warning(
            "The frames' compositions do not fix each element's reference energy, so the "
            "smallest that fit are taken. To compare other compositions, give "
            "data.reference_energies."
        )
    return fit.energies.tolist()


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
