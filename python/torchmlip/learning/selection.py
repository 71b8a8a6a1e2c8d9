"""Picking frames that are uncertain and unlike each other.

This is farthest-point sampling of atoms, in the whitened descriptors of deployment/ellipsoids.py.
The centre of the training data is the first point, so an atom's *novelty* begins as its
extrapolation. It then falls to its distance from the nearest atom of its element in a picked frame.
"""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from ase import Atoms

from torchmlip.data.frames import naming
from torchmlip.data.options import ReadOptions
from torchmlip.data.progress import showing
from torchmlip.data.validity import require_known
from torchmlip.deployment.model import Model, ellipsoids_of
from torchmlip.errors import MLIPError
from torchmlip.learning.faults import Soundness
from torchmlip.learning.structures import read_structures, write_structures

KEPT_ATOMS = 16  # of a frame: its most uncertain
MOST_CANDIDATES = 20_000
LEAST_NOVELTY = 0.02  # below this, a frame repeats a picked one

Key = TypeVar("Key")


class Candidate(NamedTuple, Generic[Key]):
    key: Key
    extrapolation: float  # the largest
    points: np.ndarray  # [KEPT_ATOMS, width]
    numbers: np.ndarray  # [KEPT_ATOMS]


class Candidates(Generic[Key]):
    """Beyond `MOST_CANDIDATES`, the less uncertain half is dropped."""

    def __init__(self, model: Model) -> None:
        self.model, self.ellipsoids = model, ellipsoids_of(model)
        self.kept: list[Candidate[Key]] = []

    def add(self, key: Key, atoms: Atoms) -> tuple[float, float]:
        """Returns the frame's largest extrapolation, and its energy."""
        results = self.model.predict(atoms, False, descriptors=True, extrapolation=True)
        worst = np.resize(np.argsort(-results["extrapolation"])[:KEPT_ATOMS], KEPT_ATOMS)
        largest, numbers = float(results["extrapolation"].max()), atoms.numbers[worst]
        points = self.ellipsoids.whitened(results["descriptors"][worst], numbers)
        self.kept.append(Candidate(key, largest, points.astype(np.float32), numbers))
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


def select(
    model: Model, files: Sequence[Path], options: ReadOptions, count: int, output: Path
) -> dict[str, Any]:
    """The files are read twice, so that no trajectory has to fit into memory."""
    candidates, soundness = Candidates[int](model), Soundness.of_model(model.metadata)
    broken, frames, outside = Counter[str](), 0, 0
    with showing("Judged") as show:
        for done, path in enumerate(files):
            for frame in read_structures([path], options):
                with naming(frame):
                    require_known(frame.atoms.get_chemical_symbols(), model.metadata["elements"])
                    if fault := soundness.fault_of(frame.atoms):
                        broken[fault] += 1
                    else:
                        outside += candidates.add(frames, frame.atoms)[0] > 1
                frames += 1
                show(done / len(files), 1)
    picked = {x.key: x.extrapolation for x in candidates.pick(count)}
    if not picked:
        faults = "; ".join(f"in {number}, {fault}" for fault, number in broken.items())
        raise MLIPError(
            f"All {frames} frame(s) are broken: {faults}. Save frames more often, and stop the "
            "run sooner."
        )
    found = {n: x for n, x in enumerate(read_structures(files, options)) if n in picked}
    for index, largest in picked.items():
        found[index].atoms.info.update(source=found[index].origin, extrapolation=round(largest, 3))
    write_structures(output, (found[index].atoms for index in picked))
    rows = [{"index": n, "source": found[n].origin, "extrapolation": x} for n, x in picked.items()]
    return {"frames": frames, "extrapolating": outside, "broken": dict(broken), "picked": rows}
