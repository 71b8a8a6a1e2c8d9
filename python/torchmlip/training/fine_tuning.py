"""Starting from a trained model instead of random weights."""

import logging
from collections.abc import Iterator, Mapping
from itertools import count, groupby, takewhile
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from ase import Atoms
from ase.data import atomic_numbers

from torchmlip.data.batches import Batch, collate, make_sample
from torchmlip.data.compositions import EnergyTable
from torchmlip.data.frames import Frame, Labels
from torchmlip.data.store import StoredFrames
from torchmlip.data.survey import widest
from torchmlip.deployment.importers.safeguard import safeguarded
from torchmlip.deployment.trained import TrainedModel, read_trained
from torchmlip.errors import MLIPError
from torchmlip.models.contract import Statistics
from torchmlip.models.potential import Potential
from torchmlip.models.registry import resolve_options
from torchmlip.ops.graph import sum_by_index
from torchmlip.schema import require_mapping, with_lower_case_keys
from torchmlip.training.settings import MEMBER_PREFIX, TrainingConfig

logger = logging.getLogger(__name__)

MOST_PROBED_FRAMES = 200
BATCH_ATOMS = 200
NEW_FREEDOM = 1e3  # where the compositions leave a choice, a new element takes the offset
RUN_MODELS = ("model", "checkpoint")


def require_outside(source: str, output: Path, committee: int) -> None:
    path = Path(source).expanduser().resolve()
    members = [
        output / f"{MEMBER_PREFIX}{index + 1}" for index in range(committee) if committee > 1
    ]
    for folder in (x.resolve() for x in (output, *members)):
        if folder == path or (folder == path.parent and path.stem in RUN_MODELS):
            raise MLIPError(
                f"training.start_from lies in {output}, which the run would replace. "
                "Choose another folder with output=FOLDER."
            )


def members_in(source: str) -> list[str]:
    """The run folders of a committee's members; none for a single model."""
    folder = Path(source).expanduser()
    if any((folder / f"{name}.pt").exists() for name in RUN_MODELS):
        return []
    names = (f"{MEMBER_PREFIX}{index}" for index in count(1))
    return [str(Path(source, x)) for x in takewhile(lambda x: (folder / x).is_dir(), names)]


def with_committee_of_start(given: TrainingConfig) -> TrainingConfig:
    """A committee is fine-tuned as a whole."""
    members = members_in(given.start_from or "")
    if members and "committee" not in given.model_fields_set:
        return given.model_copy(update={"committee": len(members)})
    if members and given.committee != len(members):
        raise MLIPError(
            f"training.committee is {given.committee}, but {given.start_from} has {len(members)} "
            f"members. Remove that key, or start from one of them, such as {members[0]}."
        )
    return given


def starts_of(settings: TrainingConfig) -> list[str]:
    """For each member of the committee."""
    assert settings.start_from is not None
    return members_in(settings.start_from) or [settings.start_from] * settings.committee


def has_safeguard(statistics: Statistics) -> bool:
    return statistics.density_onset is not None or bool(statistics.contact_floors)


def read_start(source: str, model_section: Any, safeguard: bool) -> TrainedModel:
    """The model to start from. The `model` section may repeat its options, and not change them."""
    start = read_trained(Path(source).expanduser())[0]
    stored = start.options.model_dump()
    given: Mapping[str, Any] = with_lower_case_keys(require_mapping(model_section, "model"))
    if str(given.get("architecture", stored["architecture"])).lower() == stored["architecture"]:
        given = resolve_options({**stored, **given}).model_dump()
    if safeguard and "imported" in start.provenance and not has_safeguard(start.statistics):
        start = safeguarded(start)
    for key in ("architecture", *given):
        if given[key] not in (stored[key], start.options.model_dump()[key]):
            raise MLIPError(
                f"model.{key} is {given[key]!r}, but {source} has {stored[key]!r}. "
                "A fine-tuned model keeps its options, so remove that key."
            )
    return start


def adapted(
    start: TrainedModel,
    measured: Statistics,
    offsets: Mapping[str, float],
    known: int,
    replays: bool,
) -> Statistics:
    """The start's statistics, with the new frames' shortest distances and zero of energy.

    The first `known` of the start's elements were trained before.
    """
    old = start.statistics

    def least(name: str) -> dict[str, float]:
        before, now = getattr(old, name), getattr(measured, name)
        return before | {pair: min(value, before.get(pair, value)) for pair, value in now.items()}

    update: dict[str, Any] = {}
    # An imported model's region is unknown. Without replay, it shrinks to that of the frames.
    if old.shortest_distances or not replays:
        update["shortest_distances"] = least("shortest_distances")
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
        if not old.anchored:  # the other elements must keep their energies in the bulk
            energies = lone_energies(start)
        energies |= dict(zip(measured.elements, measured.reference_energies, strict=True))
        update["anchored"] = True
        update["estimated_atoms"] = [x for x in old.estimated_atoms if x not in measured.elements]
    else:
        energies = {name: energy + offsets.get(name, 0.0) for name, energy in energies.items()}
        if old.anchored:
            update["estimated_atoms"] = [*old.estimated_atoms, *old.elements[known:]]
        moved = ", ".join(f"{name} {offset:+.4f}" for name, offset in offsets.items())
        logger.info(f"Reference energies moved to fit the frames, in eV: {moved or '-'}")
    return old.model_copy(update=update | {"reference_energies": list(energies.values())})


def lone_energies(start: TrainedModel) -> dict[str, float]:
    potential, elements = start.potential(), start.statistics.elements
    frames = [Frame(Atoms(name), Labels(None, None, None), name) for name in elements]
    return dict(zip(elements, energies_of(potential, frames), strict=True))


def in_batches(potential: Potential, frames: list[Frame]) -> Iterator[tuple[list[Frame], Batch]]:
    elements, reach = potential.statistics.elements, potential.options.reach
    places = np.cumsum([len(frame.atoms) for frame in frames]) // BATCH_ATOMS
    for _, group in groupby(zip(places, frames, strict=True), lambda pair: pair[0]):
        some = [frame for _, frame in group]
        yield some, collate([make_sample(frame, elements, reach) for frame in some])


@torch.no_grad()
def energies_of(potential: Potential, frames: list[Frame]) -> list[float]:
    energies = []
    for some, batch in in_batches(potential, frames):
        by_atom = potential.energies(batch.vectors, batch.graph)
        energies += sum_by_index(by_atom, batch.graph.structures, len(some)).tolist()
    return energies


def energy_offsets(
    potential: Potential, frames: StoredFrames, known: int, most: int = MOST_PROBED_FRAMES
) -> dict[str, float]:
    """The smallest change of each element's energy that best removes the model's errors.

    The first `known` of its elements were trained before.
    """
    stride, probed, seen = 1 + len(frames) // most, list[Frame](), set[str]()
    for index, frame in enumerate(x for x in frames if x.labels.energy is not None):
        # Spread over the set, and with each element's first frame among them.
        if index % stride == 0 or not seen.issuperset(frame.atoms.symbols):
            probed.append(frame)
            seen.update(frame.atoms.symbols)
    elements, errors = potential.statistics.elements, EnergyTable()
    for frame, predicted in zip(probed, energies_of(potential, probed), strict=True):
        errors.add(frame.atoms, cast(float, frame.labels.energy) - predicted)
    present = [name for name in elements if name in seen]
    freedom = np.array([1.0 if name in elements[:known] else NEW_FREEDOM for name in present])
    fit = errors.fit([atomic_numbers[name] for name in present], freedom=freedom)
    return dict(zip(present, fit.energies.tolist(), strict=True))
