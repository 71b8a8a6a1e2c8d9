"""The training, validation and test sets of a configuration, and the statistics of the first."""

import hashlib
import logging
from typing import NamedTuple

import numpy as np
import torch
from ase.data import atomic_numbers

from torchmlip.data.batches import Sample, make_sample, require_known
from torchmlip.data.frames import Frame, read_frames
from torchmlip.errors import MLIPError
from torchmlip.models.contract import Statistics
from torchmlip.training.config import Config, DataConfig
from torchmlip.training.fine_tuning import adapted

logger = logging.getLogger(__name__)

LARGEST_BINDING = 15.0  # eV per atom; tungsten, the most strongly bound element, has 9


class Dataset(NamedTuple):
    train: list[Sample]
    valid: list[Sample]
    test: list[Sample]
    statistics: Statistics
    digest: str  # of the training frames


def load_dataset(config: Config) -> Dataset:
    data = config.data
    train = read_frames(data.train, data.keys)
    require_labels(train, config)
    if not config.model.conservative:
        set_stresses_aside(train, config)
    symbols = {symbol for frame in train for symbol in frame.atoms.get_chemical_symbols()}
    elements = sorted(symbols, key=atomic_numbers.__getitem__)
    if config.start is not None:
        require_known(elements, config.start.statistics.elements)
        elements = config.start.statistics.elements
    if isinstance(data.valid, list):
        valid = read_frames(data.valid, data.keys)
        if not any(label is not None for frame in valid for label in frame.labels):
            raise MLIPError(f"No frame of {', '.join(data.valid)} has a label to validate on.")
    else:
        train, valid = split(train, data.valid or 0.0, config.training.seed)
    test = read_frames(data.test, data.keys) if data.test else []
    for frame in (*train, *valid, *test):
        if config.model.isolated_only and frame.atoms.pbc.any():
            raise MLIPError(f"{frame.origin}: {config.model.periodic_refusal()}")
    sets = [
        [make_sample(frame, elements, config.model.reach) for frame in frames]
        for frames in (train, valid, test)
    ]
    logger.info(
        f"{len(train)} frames to train on, {len(valid)} to validate, {len(test)} to test; "
        f"elements {', '.join(elements)}"
    )
    return Dataset(sets[0], sets[1], sets[2], measure(sets[0], elements, config), digest_of(train))


def digest_of(frames: list[Frame]) -> str:
    digest = hashlib.sha256()
    for frame in frames:
        for values in (frame.atoms.numbers, frame.atoms.positions, frame.atoms.cell, *frame.labels):
            digest.update(b"-" if values is None else np.asarray(values, dtype=float).tobytes())
    return digest.hexdigest()


def require_labels(frames: list[Frame], config: Config) -> None:
    training = config.training
    wanted = {"energy": "energy_weight", "forces": "force_weight", "stress": "stress_weight"}
    wanted = {label: weight for label, weight in wanted.items() if getattr(training, weight)}
    if not wanted:
        if training.stress_weight == 0:
            raise MLIPError("All loss weights are 0, so nothing can be learned. Raise one of them.")
        wanted = {"stress": "stress_weight"}
    for label, weight in wanted.items():
        if all(getattr(frame.labels, label) is None for frame in frames):
            first = frames[0].atoms
            others = sorted({*first.info, *first.arrays} - {"numbers", "positions"})
            raise MLIPError(
                f"No frame of {', '.join(config.data.train)} has the label '{label}'"
                + (f" (other keys there: {', '.join(others)})" if others else "")
                + f". Name its key with data.{label}_key, or set training.{weight}=0."
            )


def set_stresses_aside(frames: list[Frame], config: Config) -> None:
    """Direct forces give no stress, so such labels cannot be learned."""
    if config.training.stress_weight:
        raise MLIPError(
            "A model with direct forces has no stress to train. Remove training.stress_weight, or "
            "choose forces that are gradients."
        )
    count = sum(frame.labels.stress is not None for frame in frames)
    if count and config.training.stress_weight is None:
        logger.warning(f"Direct forces give no stress, so that of {count} frames is not used.")


def split(frames: list[Frame], fraction: float, seed: int) -> tuple[list[Frame], list[Frame]]:
    """Hold out random frames, but never the last one that has some element."""
    wanted = max(1, round(fraction * len(frames))) if fraction else 0
    present = np.array(
        [np.bincount(f.atoms.numbers, minlength=len(atomic_numbers)) > 0 for f in frames]
    )
    remaining, held = present.sum(0), set[int]()
    for index in np.random.default_rng(seed).permutation(len(frames)):
        if len(held) < wanted and remaining[present[index]].min() > 1:
            held.add(int(index))
            remaining -= present[index]
    return [f for i, f in enumerate(frames) if i not in held], [frames[i] for i in sorted(held)]


def measure(samples: list[Sample], elements: list[str], config: Config) -> Statistics:
    count, edges = len(elements), 0
    shortest = torch.full([count * count], torch.inf, dtype=torch.float64)
    for sample in samples:
        lengths = sample.vectors.norm(dim=1)
        pairs = sample.species[sample.centers] * count + sample.species[sample.neighbors]
        shortest.scatter_reduce_(0, pairs, lengths, "amin")
        edges += int((lengths < config.model.cutoff).sum())
    if edges == 0:
        raise MLIPError(
            f"No two atoms of the training frames are closer than {config.model.cutoff} Å. "
            "Give positions in Å, or raise model.cutoff."
        )
    forces = [s.frame.labels.forces for s in samples if s.frame.labels.forces is not None]
    force_rms = float(np.sqrt(np.square(np.concatenate(forces)).mean())) if forces else 0.0
    distances = {
        "-".join(sorted([elements[pair // count], elements[pair % count]])): round(distance, 4)
        for pair, distance in enumerate(shortest.tolist())
        if np.isfinite(distance)
    }
    closest = min(distances, key=distances.__getitem__)
    logger.info(f"The shortest distance is {distances[closest]:.2f} Å ({closest})")
    if config.start is not None:
        is_given = config.data.reference_energies is not None
        given = reference_energies(samples, elements, config.data) if is_given else None
        return adapted(config.start, samples, distances, given)
    return Statistics(
        elements=elements,
        mean_neighbors=edges / sum(len(sample.species) for sample in samples),
        energy_scale=force_rms if force_rms > 1e-3 else 1.0,  # relaxed frames set no scale
        reference_energies=reference_energies(samples, elements, config.data),
        anchored=config.data.reference_energies is not None,
        shortest_distances=distances,
    )


def reference_energies(samples: list[Sample], elements: list[str], data: DataConfig) -> list[float]:
    """The given energies of lone atoms, else a least-squares fit to the energies per atom."""
    labelled = [sample for sample in samples if sample.frame.labels.energy is not None]
    counts = np.array([np.bincount(s.species.numpy(), minlength=len(elements)) for s in labelled])
    sizes = np.array([len(sample.species) for sample in labelled])
    shares = counts.reshape(-1, len(elements)) / sizes[:, None]
    energies = np.array([sample.frame.labels.energy for sample in labelled], dtype=float) / sizes

    if data.reference_energies is not None:
        values = given_energies(data, elements)
        binding = float(np.median(energies - shares @ values)) if labelled else 0.0
        if abs(binding) > LARGEST_BINDING:
            raise MLIPError(
                f"The frames lie {binding:+.1f} eV per atom from data.reference_energies, so "
                "the two have different zeros or units. Correct them, or remove that key to have "
                "them fitted."
            )
    elif not labelled:
        values = np.zeros(len(elements))
    else:
        values, _, rank, _ = np.linalg.lstsq(shares, energies, rcond=1e-8)
        if rank < len(elements):
            logger.warning(
                "The frames' compositions do not fix each element's reference energy, so the "
                "smallest that fit are taken. To compare other compositions, give "
                "data.reference_energies."
            )
    listed = ", ".join(f"{name} {value:.4f}" for name, value in zip(elements, values, strict=True))
    logger.info(f"Reference energies in eV: {listed}")
    return values.tolist()


def given_energies(data: DataConfig, elements: list[str]) -> np.ndarray:
    given = data.reference_energies or {}
    if isinstance(given, list):
        frames = read_frames(given, data.keys._replace(forces=None, stress=None, virial=None))
        given = {}
        for frame in frames:
            if len(frame.atoms) != 1 or frame.labels.energy is None:
                raise MLIPError(
                    f"{frame.origin}: data.reference_energies needs lone atoms with energies."
                )
            given[frame.atoms.symbols[0]] = frame.labels.energy
    if missing := [element for element in elements if element not in given]:
        raise MLIPError(
            f"data.reference_energies lacks {', '.join(missing)}. Give one for each element."
        )
    return np.array([given[element] for element in elements])
