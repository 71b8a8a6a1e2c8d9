"""The training, validation and test sets of a configuration."""

import hashlib
import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchmlip.data.batches import Batch, Sample, collate, make_sample
from torchmlip.data.frames import Frame, Labels
from torchmlip.data.labels import values_of
from torchmlip.data.reading import FrameReader, as_targets, require_one_meaning
from torchmlip.data.store import StoredFrames, encode, store
from torchmlip.data.survey import is_meant_as_lone
from torchmlip.errors import MLIPError
from torchmlip.models.contract import Statistics
from torchmlip.training.config import Config
from torchmlip.training.fine_tuning import adapted
from torchmlip.training.new_elements import with_elements
from torchmlip.training.statistics import measure

logger = logging.getLogger(__name__)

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
    digest: str  # of the frames of data.train
    start_weights: dict[str, Tensor] | None  # for fine-tuning, with all these elements

    def sample(self, frame: Frame) -> Sample:
        return make_sample(frame, self.statistics.elements, self.reach)

    def batch(self, frames: list[Frame], device: str = "cpu") -> Batch:
        return collate([self.sample(frame) for frame in frames], device)


class TrainingBatches:
    """Batches by index. Graphs are kept up to a bound, so a small set is searched only once."""

    def __init__(self, dataset: Dataset, device: str) -> None:
        self.dataset, self.device = dataset, device
        self.kept: dict[int, Sample] = {}
        self.kept_bytes = 0

    def sample(self, index: int) -> Sample:
        if index in self.kept:
            return self.kept[index]
        [frame] = self.dataset.train.subset(slice(index, index + 1))
        sample = self.dataset.sample(frame)
        if self.kept_bytes < MOST_KEPT_BYTES:
            self.kept[index] = sample
            self.kept_bytes += BYTES_PER_SAMPLE + BYTES_PER_EDGE * len(sample.vectors)
        return sample

    def __getitem__(self, indices: np.ndarray) -> Batch:
        return collate([self.sample(index) for index in indices.tolist()], self.device)


class Intake:
    """Passes the usable frames of some files on, and notes what the checks and the split need."""

    def __init__(self, reader: FrameReader, config: Config) -> None:
        self.reader, self.config = reader, config
        self.labels: Counter[str] = Counter()
        self.other_keys: set[str] = set()
        self.element_sets: list[frozenset[int]] = []  # empty for a lone atom
        self.atoms = 0
        self.digest: Any = hashlib.sha256()

    def __iter__(self) -> Iterator[Frame]:
        model, unlabelled = self.config.model, 0
        shared: dict[frozenset[int], frozenset[int]] = {}
        for read in self.reader:
            frame = as_targets(read, self.config.data)
            self.other_keys.update(values_of(frame.atoms))
            if not frame.is_labelled:
                unlabelled += 1
                continue
            if model.isolated_only and frame.atoms.pbc.any():
                raise MLIPError(f"{frame.origin}: {model.periodic_refusal()}")
            self.labels.update(k for k, x in frame.labels._asdict().items() if x is not None)
            is_lone = len(frame.atoms) == 1 and is_meant_as_lone(frame)
            elements = frozenset([] if is_lone else frame.atoms.numbers.tolist())
            self.element_sets.append(shared.setdefault(elements, elements))
            self.atoms += len(frame.atoms)
            self.digest.update(encode(Frame(frame.atoms, frame.labels, "")))
            yield frame
        if unlabelled and self.element_sets:
            logger.warning(f"{unlabelled} frame(s) without any label are left out.")


def load_dataset(config: Config) -> Dataset:
    data = config.data
    names = {"train": data.train, "valid": data.valid, "test": data.test}
    readers = {key: FrameReader(x, data) for key, x in names.items() if isinstance(x, list)}
    require_one_meaning([s for reader in readers.values() for s in reader.sources], data)
    intakes = {key: Intake(reader, config) for key, reader in readers.items()}
    taken = intakes["train"]
    train = store(taken)
    require_labels(taken, config)
    valid, test = (store(intakes.get(key, ())) for key in ("valid", "test"))
    for key in intakes.keys() - {"train"}:
        if not intakes[key].labels:
            raise MLIPError(
                f"No frame of data.{key} ({', '.join(readers[key].names)}) has a label."
            )
    if isinstance(data.valid, float):
        held = hold_out(taken.element_sets, data.valid, config.training.seed)
        train, valid = train.subset(~held), train.subset(held)
    logger.info(f"{len(train)} frames to train on, {len(valid)} to validate, {len(test)} to test")

    statistics, weights = measure(train, config), None
    if config.start is not None:
        start = with_elements(config.start, statistics.elements)
        statistics = adapted(start, statistics, train, len(config.start.statistics.elements))
        weights = start.weights
    for frames in (valid, test):  # a fault must not wait for the end of the training
        for frame in frames:
            make_sample(frame, statistics.elements, config.model.reach)
    size, digest = taken.atoms / len(taken.element_sets), taken.digest.hexdigest()
    return Dataset(train, valid, test, statistics, config.model.reach, size, digest, weights)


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
    others = ", ".join(sorted(taken.other_keys)[:30])
    for label, weight in wanted.items():
        if not taken.labels[label]:
            raise MLIPError(
                f"No frame of {', '.join(config.data.train)} has the label '{label}'"
                + (f" (other keys there: {others})" if others else "")
                + f". Name its key with data.{label}_key, or set training.{weight}=0."
            )
    stresses = taken.labels["stress"]
    if stresses and not config.model.conservative and training.stress_weight is None:
        logger.warning(f"Direct forces give no stress, so that of {stresses} frames is not used.")


def hold_out(element_sets: list[frozenset[int]], fraction: float, seed: int) -> np.ndarray:
    """Flags on random frames, but never on a lone atom or on the last frame with some element."""
    wanted = max(1, round(fraction * len(element_sets))) if fraction else 0
    remaining = Counter(element for elements in element_sets for element in elements)
    held = np.zeros(len(element_sets), bool)
    for index in np.random.default_rng(seed).permutation(len(held)):
        if wanted and min((remaining[e] for e in element_sets[index]), default=0) > 1:
            held[index], wanted = True, wanted - 1
            remaining.subtract(element_sets[index])
    return held
