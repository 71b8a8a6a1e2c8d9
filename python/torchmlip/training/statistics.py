"""What a model takes from its training frames before training starts."""

import logging
import math
from collections.abc import Iterable
from itertools import combinations_with_replacement

import numpy as np
import torch
from ase.data import chemical_symbols

from torchmlip.data.batches import collate, make_sample
from torchmlip.data.block import Block
from torchmlip.data.frames import Frame
from torchmlip.data.geometry import Geometry
from torchmlip.data.store import StoredFrames
from torchmlip.data.survey import Survey
from torchmlip.errors import MLIPError
from torchmlip.models.contract import Statistics
from torchmlip.models.potential import Potential
from torchmlip.ops.contacts import pair_name
from torchmlip.training.config import Config
from torchmlip.training.reference_energies import binding_statistics, reference_energies
from torchmlip.training.short_range import handover_statistics, wall_statistics

logger = logging.getLogger(__name__)

MOST_NAMED_PAIRS = 20
CALIBRATION_EDGES = 50_000


def survey_of(
    measured: Iterable[tuple[Block, Geometry]], held: np.ndarray, config: Config
) -> Survey:
    """Of the frames that are not `held` out."""
    survey, first = Survey(config.model.cutoff), 0
    for block, geometry in measured:
        wanted, first = ~held[first : first + len(block)], first + len(block)
        if wanted.any():
            survey.add(block.select(wanted), geometry.select(wanted))
    if survey.edges == 0:
        raise MLIPError(
            f"No two atoms of the training frames are closer than {config.model.cutoff} Å. "
            "Give data.length_unit if positions are not in Å, or raise model.cutoff."
        )
    if contradiction := survey.zeros.contradiction():
        raise MLIPError(contradiction)
    survey.doubts()
    return survey


def measure(frames: StoredFrames, survey: Survey, config: Config) -> Statistics:
    elements = [chemical_symbols[number] for number in sorted(survey.atoms)]
    found = survey.shortest_distances()
    pair, (distance, origin) = min(found.items(), key=lambda item: item[1])
    logger.info(f"The shortest distance is {distance:.2f} Å ({pair}, {origin})")
    distances = {pair: distance for pair, (distance, _) in found.items()}
    references = reference_energies(config.data, survey, elements, config.start is not None)
    if config.start is None:
        hands_over = config.training.short_range == "handover" and config.model.takes_any_lengths
    else:
        hands_over = config.start.statistics.density_onset is not None
    shortest_bond = round(float(min(survey.usual_contacts().values())), 4)
    return Statistics(
        elements=elements,
        mean_neighbors=survey.mean_neighbors,
        energy_scale=survey.force_rms
        if survey.force_rms > 1e-3
        else 1.0,  # relaxed frames set none
        reference_energies=references.energies,
        anchored=references.anchored,
        estimated_atoms=references.estimated,
        shortest_distances=distances,
        trained_densities=survey.densities,
        smoothing_length=shortest_bond if config.training.smooth_radial else 0.0,
        **(
            handover_statistics(elements, distances, survey)
            if hands_over
            else wall_statistics(elements, distances, survey, frames)
        ),
        **(binding_statistics(survey, references) if hands_over and config.start is None else {}),
    )


def calibration_frames(
    frames: StoredFrames, atoms_per_frame: float, statistics: Statistics
) -> list[Frame]:
    edges_per_frame = atoms_per_frame * statistics.mean_neighbors
    return list(frames.spread(math.ceil(CALIBRATION_EDGES / edges_per_frame)))


@torch.no_grad()
def calibrate_(potential: Potential, frames: Iterable[Frame]) -> None:
    """Fit a new network's constants, such as the scales of its sums."""
    elements, reach = potential.statistics.elements, potential.options.reach
    batch = collate(
        [make_sample(x, elements, reach) for x in frames], str(potential.precision.device)
    )
    potential.network.calibrate_(batch.vectors.to(potential.precision), batch.graph)


def warn_of_unmet_pairs(statistics: Statistics, cutoff: float) -> None:
    pairs = (pair_name(*pair) for pair in combinations_with_replacement(statistics.elements, 2))
    unmet = [pair for pair in pairs if statistics.shortest_distances.get(pair, cutoff) >= cutoff]
    if unmet:
        rest = len(unmet) - MOST_NAMED_PAIRS
        logger.warning(
            f"These pairs never meet within {cutoff:g} Å in the training frames, so the model can "
            f"only guess how they interact: {', '.join(unmet[:MOST_NAMED_PAIRS])}"
            + (f" and {rest} more" if rest > 0 else "")
            + ". If they meet in your runs, add frames in which they do."
        )
