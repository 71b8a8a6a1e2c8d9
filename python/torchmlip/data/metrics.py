"""Errors of predictions against labels, summed frame by frame so that memory stays flat."""

import heapq
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import GPa

from torchmlip.data.frames import Frame, Labels


class Quantity(NamedTuple):
    """How errors are shown to people. Results for programs stay in eV and Å."""

    title: str
    unit: str
    factor: float  # from eV and Å
    decimals: int


QUANTITIES = {
    "energy": Quantity("Energy", "meV", 1e3, 2),
    "energy_per_atom": Quantity("Energy per atom", "meV", 1e3, 2),
    "force": Quantity("Force", "meV/Å", 1e3, 2),
    "stress": Quantity("Stress", "GPa", 1 / GPa, 3),
}
MOST_POINTS = 20_000
WORST_FRAMES = 10
# OC20's, in eV for the frame's energy and in eV/Å for every force component.
ENERGY_THRESHOLD, FORCE_THRESHOLD = 0.02, 0.03
SCORES = {  # title and format
    "force_cosine": ("Force cosine", ".5f"),
    "within_thresholds": ("Frames within 20 meV and 30 meV/Å", ".1%"),
}


@dataclass
class Errors:
    """In eV and Å. Forces count by component, stresses by their six distinct components."""

    frames: int = 0
    sums: dict[str, np.ndarray] = field(default_factory=dict)  # count, absolute and squared errors
    scores: dict[str, np.ndarray] = field(default_factory=dict)  # count and sum

    def add_scores(self, scores: dict[str, np.ndarray]) -> None:
        for name, values in scores.items():
            if len(values):
                self.scores[name] = self.scores.get(name, 0) + np.array([len(values), values.sum()])

    def add(self, pairs: dict[str, np.ndarray]) -> None:
        self.frames += 1
        for name, (labels, predicted) in pairs.items():
            if len(errors := predicted - labels):
                sums = np.array([len(errors), np.abs(errors).sum(), errors @ errors])
                self.sums[name] = self.sums.get(name, 0) + sums

    def metrics(self) -> dict[str, float]:
        metrics: dict[str, float] = {"frames": self.frames}
        for name in filter(self.sums.__contains__, QUANTITIES):
            count, absolute, squared = self.sums[name].tolist()
            metrics |= {f"{name}_mae": absolute / count, f"{name}_rmse": (squared / count) ** 0.5}
        return metrics | {
            name: float(total / count) for name, (count, total) in self.scores.items()
        }


class Points:
    """A uniform random sample of pairs of a label and a prediction."""

    def __init__(self) -> None:
        self._parts: list[np.ndarray] = []
        self._count, self._share = 0, 1.0
        self._generator = np.random.default_rng(0)

    def add(self, pairs: np.ndarray) -> None:
        if (kept := pairs[:, self._generator.random(pairs.shape[1]) < self._share]).size:
            self._parts.append(kept)
            self._count += kept.shape[1]
        if self._count > MOST_POINTS:
            half = self.values()[:, self._generator.random(self._count) < 0.5]
            self._parts, self._count, self._share = [half], half.shape[1], self._share / 2

    def values(self) -> np.ndarray:
        return np.concatenate(self._parts, 1)


class Evaluation:
    """Of one set of frames."""

    def __init__(self) -> None:
        self.total = Errors()
        self.by_element: dict[str, Errors] = defaultdict(Errors)
        self.by_type: dict[str, Errors] = defaultdict(Errors)
        self.points: dict[str, Points] = defaultdict(Points)
        # The frames with the largest RMSE, as heaps of (RMSE, origin, type), by quantity.
        self.worst: dict[str, list[tuple[float, str, str]]] = defaultdict(list)

    def add(self, frame: Frame, predicted: Labels) -> None:
        pairs = paired_values(frame, predicted)
        self.total.add(pairs)
        self.total.add_scores(scores_of(frame.labels, predicted))
        self.by_type[frame.config_type].add(pairs)
        for name, values in pairs.items():
            self.points[name].add(values)
            rmse = float(np.sqrt(np.square(values[1] - values[0]).mean()))
            keep = heapq.heappush if len(self.worst[name]) < WORST_FRAMES else heapq.heappushpop
            keep(self.worst[name], (rmse, frame.origin, frame.config_type))
        if frame.labels.forces is not None:
            numbers = np.repeat(frame.atoms.numbers, 3)[np.isfinite(frame.labels.forces).ravel()]
            for number in np.unique(numbers):
                of_element = {"force": pairs["force"][:, numbers == number]}
                self.by_element[chemical_symbols[number]].add(of_element)


def paired_values(frame: Frame, predicted: Labels) -> dict[str, np.ndarray]:
    """[2, values], labels then predictions, for each quantity that the frame is labelled with."""
    labels, pairs = frame.labels, {}
    if labels.energy is not None:
        pairs["energy"] = np.array([[labels.energy], [predicted.energy]])
        pairs["energy_per_atom"] = pairs["energy"] / len(frame.atoms)
    if labels.forces is not None:
        forces = np.array([labels.forces, predicted.forces]).reshape(2, -1)
        pairs["force"] = forces[:, np.isfinite(forces[0])]
    if labels.stress is not None and predicted.stress is not None:
        pairs["stress"] = full_3x3_to_voigt_6_stress([labels.stress, predicted.stress])
    return pairs


def scores_of(labels: Labels, predicted: Labels) -> dict[str, np.ndarray]:
    """The cosine of each atom's two forces, and whether the frame is within the thresholds.

    An atom without a force label, or with a label of zero, has no cosine.
    """
    if labels.forces is None or predicted.forces is None:
        return {}
    sizes = np.linalg.norm(labels.forces, axis=1)
    products = (labels.forces * predicted.forces).sum(1)[sizes > 0]
    lengths = (sizes * np.linalg.norm(predicted.forces, axis=1))[sizes > 0]
    scores = {"force_cosine": products / np.maximum(lengths, 1e-300)}
    errors = np.abs(predicted.forces - labels.forces)[np.isfinite(labels.forces)]
    if labels.energy is not None and predicted.energy is not None and len(errors):
        is_close = abs(predicted.energy - labels.energy) < ENERGY_THRESHOLD
        scores["within_thresholds"] = np.array([is_close and errors.max() < FORCE_THRESHOLD])
    return scores


def score_rows(metrics: dict[str, float]) -> list[tuple[str, str]]:
    return [
        (title, format(metrics[x], form)) for x, (title, form) in SCORES.items() if x in metrics
    ]


def shown(quantity: str, error: float) -> str:
    return f"{QUANTITIES[quantity].factor * error:.{QUANTITIES[quantity].decimals}f}"


def metric_rows(metrics: dict[str, float]) -> list[tuple[str, str, str, str]]:
    """Title, MAE, RMSE and unit, for people."""
    return [
        (title, shown(name, metrics[f"{name}_mae"]), shown(name, metrics[f"{name}_rmse"]), unit)
        for name, (title, unit, *_) in QUANTITIES.items()
        if f"{name}_mae" in metrics
    ]
