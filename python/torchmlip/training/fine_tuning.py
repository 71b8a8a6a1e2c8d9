"""Starting from a trained model instead of random weights."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from torchmlip.data.batches import collate, make_sample
from torchmlip.data.compositions import EnergyTable
from torchmlip.data.store import StoredFrames
from torchmlip.data.survey import widest
from torchmlip.deployment.trained import TrainedModel, read_trained
from torchmlip.errors import MLIPError
from torchmlip.models.contract import Statistics
from torchmlip.models.registry import resolve_options
from torchmlip.schema import require_mapping, with_lower_case_keys

logger = logging.getLogger(__name__)

MOST_PROBED_FRAMES = 200
NEW_FREEDOM = 1e3  # where the compositions leave a choice, a new element takes the offset
RUN_MODELS = ("model", "checkpoint")


def require_outside(source: str, output: Path) -> None:
    path = Path(source).expanduser().resolve()
    if output.resolve() == path or (output.resolve() == path.parent and path.stem in RUN_MODELS):
        raise MLIPError(
            f"training.start_from lies in {output}, which the run would replace. "
            "Choose another folder with output=FOLDER."
        )


def read_start(source: str, model_section: Any) -> TrainedModel:
    """The model to start from. The `model` section may repeat its options, and not change them."""
    start = read_trained(Path(source).expanduser())[0]
    stored = start.options.model_dump()
    given: Mapping[str, Any] = with_lower_case_keys(require_mapping(model_section, "model"))
    if str(given.get("architecture", stored["architecture"])).lower() == stored["architecture"]:
        given = resolve_options({**stored, **given}).model_dump()
    for key in ("architecture", *given):
        if given[key] != stored[key]:
            raise MLIPError(
                f"model.{key} is {given[key]!r}, but {source} has {stored[key]!r}. "
                "A fine-tuned model keeps its options, so remove that key."
            )
    return start


def adapted(
    start: TrainedModel, measured: Statistics, frames: StoredFrames, known: int
) -> Statistics:
    """The start's statistics, with the new frames' shortest distances and zero of energy.

    The first `known` of the start's elements were trained before.
    """
    old = start.statistics

    def least(name: str) -> dict[str, float]:
        before, now = getattr(old, name), getattr(measured, name)
        return before | {pair: min(value, before.get(pair, value)) for pair, value in now.items()}

    update: dict[str, Any] = {"shortest_distances": least("shortest_distances")}
    if old.contact_floors:  # an imported model may know closer contacts than the new frames have
        update["contact_floors"] = least("contact_floors")
    if old.crowding_limit and measured.crowding_limit:  # lower floors only lessen the crowding
        update["crowding_limit"] = max(old.crowding_limit, measured.crowding_limit)
        update["wall_height"] = max(old.wall_height, measured.wall_height)
    if old.density_onset and measured.density_onset:
        update["contact_onsets"] = least("contact_onsets")
        update["density_onset"] = max(old.density_onset, measured.density_onset)
    if old.trained_densities and measured.trained_densities:
        update["trained_densities"] = widest(old.trained_densities, measured.trained_densities)
    energies = dict(zip(old.elements, old.reference_energies, strict=True))
    if measured.anchored:
        energies |= dict(zip(measured.elements, measured.reference_energies, strict=True))
        update["anchored"] = True
        update["estimated_atoms"] = [x for x in old.estimated_atoms if x not in measured.elements]
    else:
        offsets = energy_offsets(start, frames, known)
        energies = {name: energy + offsets.get(name, 0.0) for name, energy in energies.items()}
        if old.anchored:
            update["estimated_atoms"] = [*old.estimated_atoms, *old.elements[known:]]
        moved = ", ".join(f"{name} {offset:+.4f}" for name, offset in offsets.items())
        logger.info(f"Reference energies moved to fit the frames, in eV: {moved or '-'}")
    return old.model_copy(update=update | {"reference_energies": list(energies.values())})


def energy_offsets(start: TrainedModel, frames: StoredFrames, known: int) -> dict[str, float]:
    """The smallest change of each element's energy that best removes the start's errors."""
    elements = start.statistics.elements
    potential, errors = start.potential().requires_grad_(False), EnergyTable()
    stride, probed, seen = 1 + len(frames) // MOST_PROBED_FRAMES, 0, set[str]()
    for frame in frames:
        if frame.labels.energy is None:
            continue
        # Spread over the set, and with each element's first frame among them.
        if probed % stride == 0 or not seen.issuperset(frame.atoms.symbols):
            batch = collate([make_sample(frame, elements, start.options.reach)])
            predicted = float(potential(batch.vectors, batch.graph).energies.sum())
            errors.add(frame.atoms, frame.labels.energy - predicted)
            seen.update(frame.atoms.symbols)
        probed += 1
    present = [name for name in elements if name in seen]
    freedom = np.array([1.0 if name in elements[:known] else NEW_FREEDOM for name in present])
    fit = errors.fit([atomic_numbers[name] for name in present], freedom=freedom)
    return dict(zip(present, fit.energies.tolist(), strict=True))
