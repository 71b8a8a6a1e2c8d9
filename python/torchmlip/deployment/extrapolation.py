"""Fitting a model's ellipsoids to its training frames, and the step that the engine runs."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import accumulate

import numpy as np
from ase.data import atomic_numbers

from torchmlip import _engine
from torchmlip.data.store import StoredFrames
from torchmlip.data.survey import DISSOCIATED
from torchmlip.deployment.ellipsoids import UNSEEN, WIDTH, Ellipsoids
from torchmlip.machine import engine_threads
from torchmlip.plan.formulas import Formula
from torchmlip.plan.steps import Plan, padded

MOST_ATOMS, MOST_OF_ELEMENT = 400_000, 20_000
HIGHEST_DENSITY = 2  # its place in an extent


def layer_widths(plan: Plan) -> list[int]:
    return [step["channels"] for step in plan.steps if step["type"] == "descriptor"]


def counted_columns(plan: Plan) -> np.ndarray:
    """Of the descriptors: the first channels of each layer."""
    widths = layer_widths(plan)
    each, starts = padded(WIDTH // len(widths)), accumulate(widths, initial=0)
    return np.concatenate(
        [x + np.arange(min(each, n)) for n, x in zip(widths, starts, strict=False)]
    )


def fit_ellipsoids(
    engine: _engine.Model, plan: Plan, elements: list[str], sets: Iterable[StoredFrames]
) -> Ellipsoids | None:
    """To a random sample of each element's atoms. Lone atoms are left out, and so lie outside."""
    columns, places = counted_columns(plan), np.zeros(len(atomic_numbers), int)
    places[[atomic_numbers[name] for name in elements]] = range(len(elements))
    samples: dict[int, list[np.ndarray]] = defaultdict(list)
    for frames in sets:
        room = np.full(len(places), min(MOST_OF_ELEMENT, MOST_ATOMS // len(elements)))
        for block in frames.subset(np.random.default_rng(0).permutation(len(frames))).blocks():
            for index in np.unique(block.owners[room[block.numbers] > 0]):
                atoms = block.frame(index).atoms
                geometry = atoms.positions, atoms.cell.array, atoms.pbc
                member = [(engine, places[atoms.numbers])]
                (found,) = _engine.evaluate(member, *geometry, False, True, False, engine_threads())
                rows = found["descriptors"][:, columns].astype(np.float32)
                if found["extent"][HIGHEST_DENSITY] < DISSOCIATED or not np.isfinite(rows).all():
                    continue
                for number in np.unique(atoms.numbers[room[atoms.numbers] > 0]).tolist():
                    samples[number].append(rows[atoms.numbers == number])
                    room[number] -= len(samples[number][-1])
    joined = {number: np.concatenate(samples[number]) for number in sorted(samples)}
    return Ellipsoids.around(joined, columns) if joined else None


def add_extrapolation(plan: Plan, ellipsoids: Ellipsoids, elements: list[str]) -> None:
    """`elements` are all that were trained."""
    channels, places, first = [], [], 0
    for width in layer_widths(plan):
        used = np.flatnonzero((first <= ellipsoids.columns) & (ellipsoids.columns < first + width))
        channels.append(padded(len(used)))
        places += used.tolist() + [-1] * (channels[-1] - len(used))
        first += width
    *_, matrices, bias = (Formula(plan, name, x.shape) for name, x in ellipsoids.named().items())
    row_of = {number: row for row, number in enumerate(ellipsoids.numbers.tolist())}
    rows = [row_of.get(atomic_numbers[name], -1) for name in elements]
    bias = bias.joined(0, plan.of([[UNSEEN] + [0.0] * (bias.shape[1] - 1)]))
    plan.add(
        "extrapolation",
        channels=channels,
        matrices=matrices.take(1, places).take(2, places).take(0, rows).of_elements(),
        bias=bias.take(1, places).take(0, [row % bias.shape[0] for row in rows]).of_elements(),
    )
