"""The training, validation and test sets of a configuration."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from torchmlip.data.batches import Batch, Sample, collate, make_sample
from torchmlip.data.block import Block
from torchmlip.data.frames import Frame, Labels
from torchmlip.data.geometry import KINDS, Geometry
from torchmlip.data.reading import FrameReader, require_one_meaning
from torchmlip.data.store import StoredFrames, store
from torchmlip.deployment.kept_frame import typical_structure
from torchmlip.deployment.trained import TrainedModel
from torchmlip.errors import MLIPError, suggest
from torchmlip.models.contract import Statistics
from torchmlip.models.options import ModelOptions
from torchmlip.training.config import Config
from torchmlip.training.fine_tuning import adapted, energy_offsets
from torchmlip.training.intake import UNTYPED, Intake, require_allowed_cells, take_in
from torchmlip.training.narrowing import Narrowing
from torchmlip.training.new_elements import with_elements
from torchmlip.training.replay import Replay, read_replay
from torchmlip.training.settings import TrainingConfig
from torchmlip.training.statistics import measure, survey_of, warn_of_unmet_pairs

logger = logging.getLogger(__name__)

MOST_COMPARED_FRAMES = 200
MOST_KEPT_BYTES = 40e6
BYTES_PER_SAMPLE, BYTES_PER_EDGE = 8000, 40


@dataclass(frozen=True)
class Dataset:
    train: StoredFrames
    valid: StoredFrames
    test: StoredFrames
    statistics: Statistics
    reach: float
    atoms_per_frame: float
    digest: str  # of the frames of data.train and training.replay
    start: Narrowing | None  # for fine-tuning
    replay: Replay | None
    usual_contacts: dict[str, float]  # Å, by pair
    dimers: set[str]  # the pairs whose dimer is among the frames
    force_rms: float  # eV/Å
    force_sizes: np.ndarray  # the same of each training frame; NaN without forces
    structure: Atoms  # a typical frame, for the checks

    def sample(self, frame: Frame) -> Sample:
        return make_sample(frame, self.statistics.elements, self.reach)

    def batch(self, frames: list[Frame], device: str = "cpu") -> Batch:
        return collate([self.sample(frame) for frame in frames], device)


class TrainingBatches:
    """Batches by index. Graphs are kept up to a bound, so a small set is searched only once."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset = dataset
        self.kept: dict[int, Sample] = {}
        self.kept_bytes = 0

    def sample(self, index: int) -> Sample:
        if index in self.kept:
            return self.kept[index]
        sample = self.dataset.sample(self.dataset.train[index])
        if self.kept_bytes < MOST_KEPT_BYTES:
            self.kept[index] = sample
            self.kept_bytes += BYTES_PER_SAMPLE + BYTES_PER_EDGE * len(sample.vectors)
        return sample

    def batch(self, indices: np.ndarray, more: Sequence[Sample] = ()) -> Batch:
        return collate([*map(self.sample, indices.tolist()), *more])


def load_dataset(config: Config) -> Dataset:
    data = config.data
    names = {"train": data.train, "valid": data.valid, "test": data.test}
    readers = {key: FrameReader(x, data) for key, x in names.items() if isinstance(x, list)}
    require_one_meaning([s for reader in readers.values() for s in reader.sources], data)
    taken = take_in(readers.pop("train"), data)
    for name in sorted(data.config_type_weights.keys() - {*taken.types, UNTYPED}):
        raise MLIPError(
            f"data.config_type_weights names '{name}', which no training frame has as its "
            f"config_type. {suggest(name, taken.types)}"
        )
    require_labels(taken, config)
    if taken.reweighted:
        logger.info(f"{taken.reweighted} frame(s) have weights other than 1")
    others = {key: take_in(reader, data) for key, reader in readers.items()}
    for key in (key for key, intake in others.items() if not len(intake.frames)):
        raise MLIPError(f"No frame of data.{key} ({', '.join(readers[key].names)}) has a label.")
    valid, test = (others[key].frames if key in others else store(()) for key in ("valid", "test"))
    held = np.zeros(len(taken.frames), bool)
    if isinstance(data.valid, float):
        held = hold_out(taken, data.valid, config.training.seed)
        valid = taken.frames.subset(held)
    train = taken.frames.subset(~held)
    logger.info(f"{len(train)} frames to train on, {len(valid)} to validate, {len(test)} to test")

    survey = survey_of(measured(taken, config.model), held, config)
    statistics, start, replay = measure(train, survey, config), None, None
    in_use = set(statistics.elements)
    if config.start is not None:
        start, replay = adapted_start(config.start, statistics, train, config.training)
        statistics = start.statistics
    if config.start is None or config.start.statistics.shortest_distances:  # else they are unknown
        warn_of_unmet_pairs(statistics, config.model.cutoff)
    known = [atomic_numbers[name] for name in statistics.elements]
    for intake in others.values():  # a fault must not wait for the end of the training
        for block, _ in measured(intake, config.model):
            for index in block.owners[~np.isin(block.numbers, known)][:1]:
                make_sample(block.frame(index), statistics.elements, config.model.reach)
    narrowing = None
    if start is not None:
        in_use |= {chemical_symbols[z] for block in valid.blocks() for z in set(block.numbers)}
        in_use |= replay.elements if replay else set()
        is_all = config.training.trained_elements == "all"
        narrowing = Narrowing(start, statistics.elements if is_all else in_use)
        statistics = narrowing.statistics
    return Dataset(
        train,
        valid,
        test,
        statistics,
        config.model.reach,
        atoms_per_frame=int(taken.frames.sizes.sum()) / len(taken.frames),
        digest=taken.digest + (replay.digest if replay else ""),
        start=narrowing,
        replay=replay,
        usual_contacts=survey.usual_contacts(),
        dimers=survey.dimers,
        force_rms=survey.force_rms,
        force_sizes=np.array(survey.force_sizes, float),
        structure=typical_structure(train.spread(MOST_COMPARED_FRAMES)),
    )


def adapted_start(
    given: TrainedModel, found: Statistics, frames: StoredFrames, settings: TrainingConfig
) -> tuple[TrainedModel, Replay | None]:
    """With the elements, the trained region and the zero of energy of the new frames."""
    start, known = with_elements(given, found.elements), len(given.statistics.elements)
    offsets = energy_offsets(start.potential(), frames, known)
    replay = None if settings.replay is None else read_replay(settings, given, offsets)
    forgotten = known - len(set(found.elements) & set(given.statistics.elements))
    if replay is None and forgotten:
        logger.warning(
            f"The frames lack {forgotten} of the starting model's elements, and it will get worse "
            "for those. To keep what it knows, give training.replay."
        )
    statistics = adapted(start, found, offsets, known, replay is not None)
    return replace(start, statistics=statistics), replay


def measured(intake: Intake, model: ModelOptions) -> Iterator[tuple[Block, Geometry]]:
    for block, geometry in intake.measured(model.cutoff, model.reach):
        require_allowed_cells(block, model)
        yield block, geometry


def require_labels(taken: Intake, config: Config) -> None:
    training = config.training
    wanted = dict(
        zip(Labels._fields, ("energy_weight", "force_weight", "stress_weight"), strict=True)
    )
    wanted = {label: weight for label, weight in wanted.items() if getattr(training, weight)}
    if not wanted:
        if training.stress_weight == 0:
            raise MLIPError("All loss weights are 0, so nothing can be learned. Raise one of them.")
        wanted = {"stress": "stress_weight"}
    if not config.model.conservative and training.stress_weight:
        raise MLIPError(
            "A model with direct forces has no stress to train. Remove training.stress_weight, or "
            "choose forces that are gradients."
        )
    others = ", ".join(taken.keys[:30])
    for label, weight in wanted.items():
        if not taken.labels[label]:
            raise MLIPError(
                f"No frame of {', '.join(config.data.train)} has the label '{label}'"
                + (f" (the keys there: {others})" if others else "")
                + f". Name its key with data.{label}_key, or set training.{weight}=0."
            )
    stresses = taken.labels["stress"]
    if stresses and not config.model.conservative and training.stress_weight is None:
        logger.warning(f"Direct forces give no stress, so that of {stresses} frames is not used.")


def hold_out(taken: Intake, fraction: float, seed: int) -> np.ndarray:
    """Flags on random frames, but never on a lone atom or on the last frame with some element."""
    sets, indices = taken.element_sets, taken.sets_of_frames
    wanted = max(1, round(fraction * len(indices))) if fraction else 0
    remaining = [0] * KINDS
    for elements, count in zip(sets, np.bincount(indices).tolist(), strict=False):
        for element in elements:
            remaining[element] += count
    held = np.zeros(len(indices), bool)
    for index in np.random.default_rng(seed).permutation(len(held)):
        if not wanted:
            break
        if min((remaining[element] for element in sets[indices[index]]), default=0) > 1:
            held[index], wanted = True, wanted - 1
            for element in sets[indices[index]]:
                remaining[element] -= 1
    return held
