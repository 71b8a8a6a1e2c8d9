"""Picking frames that are uncertain and unlike each other.

This is farthest-point sampling of atoms, in the whitened descriptors of deployment/ellipsoids.py.
The centre of the training data is the first point, so an atom's *novelty* begins as its
extrapolation. It then falls to its distance from the nearest atom of its element in a picked frame.
For a model that has no record of its training data, the offered frames take their place.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from ase import Atoms

from torchmlip.data.frames import Frame, naming
from torchmlip.data.options import ReadOptions
from torchmlip.data.progress import showing
from torchmlip.data.validity import require_known
from torchmlip.deployment.ellipsoids import WIDTH, Ellipsoids
from torchmlip.deployment.model import Model, ellipsoids_of
from torchmlip.errors import MLIPError
from torchmlip.learning.faults import Soundness
from torchmlip.learning.structures import read_structures, write_structures

logger = logging.getLogger(__name__)

KEPT_ATOMS = 16  # of a frame: its most uncertain
MOST_CANDIDATES, MOST_SAMPLED_FRAMES = 20_000, 1000
LEAST_NOVELTY = 0.02  # below this, a frame repeats a picked one

Key = TypeVar("Key")


class Candidate(NamedTuple, Generic[Key]):
    key: Key
    extrapolation: float  # the largest
    points: np.ndarray  # [KEPT_ATOMS, width]
    numbers: np.ndarray  # [KEPT_ATOMS]


class Candidates(Generic[Key]):
    """Beyond `MOST_CANDIDATES`, the less uncertain half is dropped."""

    def __init__(self, model: Model, ellipsoids: Ellipsoids | None = None) -> None:
        self.model, self.ellipsoids = model, ellipsoids or ellipsoids_of(model)
        self.kept: list[Candidate[Key]] = []

    def add(self, key: Key, atoms: Atoms) -> tuple[float, float]:
        """Returns the frame's largest extrapolation, and its energy."""
        results = self.model.predict(atoms, False, descriptors=True)
        points = self.ellipsoids.whitened(results["descriptors"], atoms.numbers)
        lengths = np.linalg.norm(points, axis=1)
        worst, largest = np.resize(np.argsort(-lengths), KEPT_ATOMS), float(lengths.max())
        kept = points[worst].astype(np.float32), atoms.numbers[worst]
        self.kept.append(Candidate(key, largest, *kept))
        if len(self.kept) > MOST_CANDIDATES:
            self.kept = sorted(self.kept, key=lambda x: -x.extrapolation)[: MOST_CANDIDATES // 2]
        return largest, results["energy"]

    def pick(self, count: int) -> list[Candidate[Key]]:
        """The most valuable first. Fewer, if the others only repeat them."""
        if not self.kept:
            return []
        points = np.concatenate([x.points for x in self.kept], dtype=float)
        numbers = np.concatenate([x.numbers for x in self.kept])
        novelties = squares = np.einsum("ij,ij->i", points, points)  # both squared
        picked: list[Candidate[Key]] = []
        while len(picked) < count and (not picked or novelties.max() > LEAST_NOVELTY**2):
            picked.append(self.kept[index := int(novelties.argmax()) // KEPT_ATOMS])
            own = slice(index * KEPT_ATOMS, (index + 1) * KEPT_ATOMS)
            distances = squares[:, None] + squares[own] - 2 * points @ points[own].T
            distances[numbers[:, None] != numbers[own]] = np.inf
            novelties = np.minimum(novelties, distances.min(1))
            novelties[own] = 0
        return picked


def ellipsoids_around(frames: Iterable[Frame], model: Model) -> Ellipsoids:
    """From some atoms of evenly spaced frames, so that the memory has a bound."""
    samples: dict[int, list[np.ndarray]] = defaultdict(list)
    generator, stride = np.random.default_rng(0), 1
    for place, frame in enumerate(frames):
        if place == stride * MOST_SAMPLED_FRAMES:  # from here on, half as many frames count
            samples.update({number: rows[::2] for number, rows in samples.items()})
            stride *= 2
        if place % stride and samples.keys() >= set(frame.atoms.numbers.tolist()):
            continue
        with naming(frame):
            descriptors = model.predict(frame.atoms, False, descriptors=True)["descriptors"]
        columns = np.arange(0, descriptors.shape[1], -(descriptors.shape[1] // -WIDTH))
        for number in np.unique(numbers := frame.atoms.numbers).tolist():
            rows = generator.permutation(np.flatnonzero(numbers == number))[:KEPT_ATOMS]
            samples[number].append(descriptors[rows][:, columns].astype(np.float32))
    joined = {number: np.concatenate(rows) for number, rows in samples.items()}
    return Ellipsoids.around(joined, columns)


class SoundFrames:
    """The files are read anew each time, so that no trajectory has to fit into memory."""

    def __init__(self, model: Model, files: Sequence[Path], options: ReadOptions) -> None:
        self.metadata, self.files, self.options = model.metadata, files, options
        self.count, self.broken = 0, Counter[str]()

    def __iter__(self) -> Iterator[tuple[int, Frame]]:
        """With their places among all frames."""
        self.count, self.broken = 0, Counter[str]()
        soundness = Soundness.of_model(self.metadata)
        with showing("Judged") as show:
            for done, path in enumerate(self.files):
                for frame in read_structures([path], self.options):
                    with naming(frame):
                        require_known(frame.atoms.get_chemical_symbols(), self.metadata["elements"])
                    if fault := soundness.fault_of(frame.atoms):
                        self.broken[fault] += 1
                    else:
                        if not soundness.lowest_density:  # the model does not know its own
                            soundness = Soundness.of_model(self.metadata, [frame.atoms])
                        yield self.count, frame
                    self.count += 1
                    show(done / len(self.files), 1)
        if self.broken.total() == self.count:
            faults = "; ".join(f"in {number}, {fault}" for fault, number in self.broken.items())
            raise MLIPError(
                f"All {self.count} frame(s) are broken: {faults}. Save frames more often, and stop "
                "the run sooner."
            )


def select(
    model: Model, files: Sequence[Path], options: ReadOptions, count: int, output: Path
) -> dict[str, Any]:
    frames, stand_in = SoundFrames(model, files, options), None
    if not (has_record := model._has_extrapolation):
        logger.warning(
            "The model has no record of its training data, so it cannot say what is uncertain. "
            "The frames are picked only for being unlike each other."
        )
        stand_in = ellipsoids_around((frame for _, frame in frames), model)
    candidates, outside = Candidates[int](model, stand_in), 0
    for index, frame in frames:
        with naming(frame):
            outside += candidates.add(index, frame.atoms)[0] > 1
    picked = {x.key: x.extrapolation if has_record else None for x in candidates.pick(count)}
    found = {n: x for n, x in enumerate(read_structures(files, options)) if n in picked}
    for index, largest in picked.items():
        found[index].atoms.info["source"] = found[index].origin
        if largest is not None:
            found[index].atoms.info["extrapolation"] = round(largest, 3)
    write_structures(output, (found[index].atoms for index in picked))
    rows = [{"index": n, "source": found[n].origin, "extrapolation": x} for n, x in picked.items()]
    return {
        "frames": frames.count,
        "extrapolating": outside if has_record else None,
        "broken": dict(frames.broken),
        "picked": rows,
    }
