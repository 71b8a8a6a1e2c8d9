"""Starting from a trained model instead of random weights."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchmlip.data.batches import Sample, collate
from torchmlip.deployment.trained import TrainedModel, read_trained
from torchmlip.errors import MLIPError
from torchmlip.models.contract import Statistics
from torchmlip.models.registry import resolve_options
from torchmlip.ops.graph import sum_by_index
from torchmlip.schema import require_mapping

logger = logging.getLogger(__name__)

MOST_PROBED_FRAMES = 200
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
    given: Mapping[str, Any] = require_mapping(model_section, "model")
    if given.get("architecture", stored["architecture"]) == stored["architecture"]:
        given = resolve_options({**stored, **given}).model_dump()
    for key in ("architecture", *given):
        if given[key] != stored[key]:
            raise MLIPError(
                f"model.{key} is {given[key]!r}, but {source} has {stored[key]!r}. "
                "A fine-tuned model keeps its options, so remove that key."
            )
    return start


def adapted(
    start: TrainedModel,
    samples: list[Sample],
    distances: dict[str, float],
    given: list[float] | None,
) -> Statistics:
    """The start's statistics, with the new data's shortest distances and zero of energy."""
    old = start.statistics
    shortest = dict(old.shortest_distances)
    for pair, distance in distances.items():
        shortest[pair] = min(distance, shortest.get(pair, distance))
    update: dict[str, Any] = {"shortest_distances": shortest}
    if given is not None:
        update |= {"anchored": True, "reference_energies": given}
    else:
        offsets = energy_offsets(start, samples)
        update["reference_energies"] = (old.reference_energies + offsets).tolist()
        moved = [f"{name} {x:+.4f}" for name, x in zip(old.elements, offsets, strict=True) if x]
        logger.info(f"Reference energies moved to fit the frames, in eV: {', '.join(moved) or '-'}")
    return old.model_copy(update=update)


def energy_offsets(start: TrainedModel, samples: list[Sample]) -> np.ndarray:
    """The smallest change of each element's energy that best removes the start's errors."""
    count = len(start.statistics.elements)
    labelled = [sample for sample in samples if sample.frame.labels.energy is not None]
    shares = np.array(
        [np.bincount(s.species.numpy(), minlength=count) / len(s.species) for s in labelled]
    ).reshape(-1, count)
    # Spread over the set, and with each element's first frame among them.
    spread = range(0, len(labelled), 1 + len(labelled) // MOST_PROBED_FRAMES)
    present = np.flatnonzero(shares.any(0))
    probed = sorted({*spread, *(int(np.flatnonzero(shares[:, s])[0]) for s in present)})
    potential, errors = start.potential().requires_grad_(False), []
    for index in probed:
        batch = collate([labelled[index]])
        energies = potential(batch.vectors, batch.graph).energies
        total = sum_by_index(energies, batch.graph.structures, 1)
        errors.append(float((batch.energies - total) / batch.sizes))
    offsets = np.zeros(count)
    if probed:
        offsets[present] = np.linalg.lstsq(shares[probed][:, present], errors, rcond=1e-8)[0]
    return offsets
