"""The training, validation and test sets of a configuration."""

import hashlib
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase import Atoms
from torch import Tensor

from torchmlip.data.batches import Batch, Sample, collate, make_sample
from torchmlip.data.frames import UNWEIGHTED, Frame, Labels
from torchmlip.data.labels import values_of
from torchmlip.data.reading import FrameReader, as_targets, require_one_meaning
from torchmlip.data.store import StoredFrames, encode, store
from torchmlip.data.survey import is_meant_as_lone
from torchmlip.deployment.kept_frame import typical_structure
from torchmlip.errors import MLIPError, suggest
from torchmlip.models.contract import Statistics
from torchmlip.training.config import Config
from torchmlip.training.fine_tuning import adapted
from torchmlip.training.frame_weights import UNTYPED, weighted
from torchmlip.training.new_elements import with_elements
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
    digest: str  # of the frames of data.train
    start_weights: dict[str, Tensor] | None  # for fine-tuning, with all these elements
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

    def batch(self, indices: np.ndarray, more: Sequence[Sample] = ()) -> Batch:
        return collate([*map(self.sample, indices.tolist()), *more], self.device)


class Intake:
    """Passes the usable frames of some files on, and notes what the checks and the split need."""

    def __init__(self, reader: FrameReader, config: Config) -> None:
        self.reader, self.config = reader, config
        self.labels: Counter[str] = Counter()
        self.other_keys: set[str] = set()
        self.element_sets: list[frozenset[int]] = []  # empty for a lone atom
        self.types: set[str] = set()
        self.atoms = self.reweighted = 0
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
            self.types.add(frame.config_type or UNTYPED)
            frame = weighted(frame, self.config.data)
            self.reweighted += frame.weights != UNWEIGHTED
            if not frame.is_labelled:
                continue
            if model.isolated_only and frame.atoms.pbc.any():
                raise MLIPError(f"{frame.origin}: {model.periodic_refusal()}")
            self.labels.update(k for k, x in frame.labels._asdict().items() if x is not None)
            is_lone = len(frame.atoms) == 1 and is_meant_as_lone(frame)
            elements = frozenset([] if is_lone else frame.atoms.numbers.tolist())
            self.element_sets.append(shared.setdefault(elements, elements))
            self.atoms += len(frame.atoms)
            self.digest.update(encode(replace(frame, origin="")))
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
    for name in sorted(data.config_type_weights.keys() - taken.types - {UNTYPED}):
        raise MLIPError(
            f"data.config_type_weights names '{name}', which no training frame has as its "
            f"config_type. {suggest(name, sorted(taken.types))}"
        )
    require_labels(taken, config)
    if taken.reweighted:
        logger.info(f"{taken.reweighted} frame(s) have weights other than 1")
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

    survey = survey_of(train, config)
    statistics, weights = measure(train, survey, config), None
    if config.start is not None:
        start = with_elements(config.start, statistics.elements)
        statistics = adapted(start, statistics, train, len(config.start.statistics.elements))
        weights = start.weights
    if config.start is None or config.start.statistics.shortest_distances:  # else they are unknown
        warn_of_unmet_pairs(statistics, config.model.cutoff)
    for frames in (valid, test):  # a fault must not wait for the end of the training
        for frame in frames:
            make_sample(frame, statistics.elements, config.model.reach)
    return Dataset(
        train,
        valid,
        test,
        statistics,
        config.model.reach,
        atoms_per_frame=taken.atoms / len(taken.element_sets),
        digest=taken.digest.hexdigest(),
        start_weights=weights,
        usual_contacts=survey.usual_contacts(),
        dimers=survey.dimers,
        force_rms=survey.force_rms,
        force_sizes=np.array(survey.force_sizes, float),
        structure=typical_structure(train.spread(MOST_COMPARED_FRAMES)),
    )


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
