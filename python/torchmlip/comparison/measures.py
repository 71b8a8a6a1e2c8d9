"""The comparison itself: structure, stability and diffusion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from torchmlip.comparison.diffusion import Diffusion, Paths
from torchmlip.comparison.distances import Distributions, difference, is_isolated
from torchmlip.comparison.trajectory import read_frames, with_first
from torchmlip.errors import MLIPError

WINDOW, WINDOW_FRAMES = 1.0, 10  # ps, and frames where their interval is unknown
PERIODIC_THRESHOLD, BOND_THRESHOLD = 1.0, 0.5  # Å


class Source(NamedTuple):
    path: str
    interval: float | None  # ps between frames
    skip: int = 0


class Run(NamedTuple):
    curves: np.ndarray  # [frames, pairs + 1, bins]
    bonds: np.ndarray  # [frames, bonds]
    paths: Paths
    ending: str  # what is wrong with the frame after the last, if there is one


class Stability(NamedTuple):
    measure: str
    values: np.ndarray  # Å; for each window by its first frame, or for each frame
    threshold: float
    frames: int  # before the first that is unstable
    cause: str  # empty if none is


@dataclass
class Comparison:
    trajectory: Source
    reference: Source
    distributions: Distributions
    frames: tuple[int, int]
    stability: Stability
    curves: tuple[np.ndarray, np.ndarray]  # the means of the trajectory and the reference
    noise: np.ndarray | None  # half the difference between the reference's even and odd frames
    diffusion: tuple[dict[str, Diffusion], dict[str, Diffusion]]
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [*self.distributions.pairs, "all"]

    def as_dict(self) -> dict[str, Any]:
        def number(value: float) -> float | None:
            return float(value) if np.isfinite(value) else None

        def by_pair(values: np.ndarray) -> dict[str, float | None]:
            return dict(zip(self.names, map(number, values), strict=True))

        stability, interval = self.stability, self.trajectory.interval
        kind = "h_r" if self.distributions.is_molecule else "rdf"
        first = self.trajectory.skip + stability.frames if stability.cause else None
        own, other = (
            {name: number(x.coefficient) for name, x in found.items()} for found in self.diffusion
        )
        return {
            "kind": "molecule" if self.distributions.is_molecule else "periodic",
            "frames": self.frames[0],
            "reference_frames": self.frames[1],
            f"{kind}_error": by_pair(difference(*self.curves)),
            f"{kind}_noise": None if self.noise is None else by_pair(self.noise),
            "stable": first is None,
            "first_unstable_frame": first,
            "time_to_instability": None if first is None or not interval else first * interval,
            "diffusivity": own or None,
            "diffusivity_uncertainty": {
                k: number(x.uncertainty) for k, x in self.diffusion[0].items()
            }
            or None,
            "reference_diffusivity": other or None,
            "notes": self.notes,
        }


def measure(first: Atoms, frames: Iterator[Atoms], distributions: Distributions) -> Run:
    """Up to the first frame that has lost atoms, or that no run could have gone on from."""
    measured, paths, ending = [], Paths(first), ""
    for atoms in frames:
        is_alike = np.array_equal if distributions.is_molecule else has_same_elements
        try:
            if not is_alike(atoms.numbers, first.numbers):
                raise MLIPError("The atoms are no longer those of the first frame.")
            if not np.isfinite([*atoms.positions, *atoms.cell]).all():
                raise MLIPError("A position is not finite.")
            measured.append(distributions(atoms))
        except MLIPError as error:
            ending = str(error)
            break
        paths.add(atoms)
    curves, bonds = (np.array([x[k] for x in measured]) for k in range(2))
    return Run(curves, bonds, paths, ending)


def has_same_elements(numbers: np.ndarray, others: np.ndarray) -> bool:
    return np.array_equal(np.sort(numbers), np.sort(others))


def require_same_substance(first: Atoms, other: Atoms, is_molecule: bool) -> None:
    """A periodic trajectory may be a larger cell than the reference."""
    formulas = [x.get_chemical_formula(empirical=not is_molecule) for x in (first, other)]
    if formulas[0] != formulas[1]:
        raise MLIPError(
            f"The trajectory is of {formulas[0]}, and the reference of {formulas[1]}. Give frames "
            "of one substance, and check the order in any --type-map."
        )
    if is_molecule and not np.array_equal(first.numbers, other.numbers):
        raise MLIPError(
            "The molecule's atoms have another order in the reference, so its bonds cannot be "
            "compared. Start the run from a frame of the reference."
        )


def window_errors(curves: np.ndarray, expected: np.ndarray, window: int) -> np.ndarray:
    sums = np.cumsum(np.pad(curves[:, -1], [(1, 0), (0, 0)]), 0, float)
    window = min(window, len(curves))
    return difference((sums[window:] - sums[:-window]) / window, expected)


def stability_of(
    run: Run, reference: Run, is_molecule: bool, window: int, threshold: float | None
) -> tuple[Stability, str]:
    """With a note, if the reference itself would not pass."""
    if is_molecule:
        threshold, name = threshold or BOND_THRESHOLD, "The largest change of a bond"
        lengths = reference.bonds.mean(0)
        holds = (np.abs(reference.bonds - lengths) <= threshold).all(0)
        values = np.abs(run.bonds - lengths)[:, holds].max(1, initial=0)
        note = f"{(~holds).sum()} bond(s) break in the reference too, and are not watched."
        note *= not holds.all()
    else:
        threshold, name = (
            threshold or PERIODIC_THRESHOLD,
            f"The error of g(r) over {window} frame(s)",
        )
        expected = reference.curves[:, -1].mean(0)
        values = window_errors(run.curves, expected, window)
        own = window_errors(reference.curves, expected, window).max()
        note = f"The reference's own frames reach an error of {own:.2f} Å. Raise --threshold."
        note *= bool(own > threshold)
    for frame in np.flatnonzero(values > threshold)[:1]:
        return Stability(
            name, values, threshold, int(frame), f"{name} passes {threshold:g} Å."
        ), note
    return Stability(name, values, threshold, len(run.curves), run.ending), note


def diffusion_of(
    run: Run, frames: int, source: Source, flag: str
) -> tuple[dict[str, Diffusion], str]:
    if not source.interval:
        return {}, f"For the diffusivity of {source.path}, give the ps between its frames: {flag}."
    if obstacle := run.paths.obstacle(frames):
        return {}, f"{source.path} has no diffusivity, since {obstacle}."
    return run.paths.diffusion(frames, source.interval), ""


def compare(
    trajectory: Source,
    reference: Source,
    type_map: Sequence[str] | None = None,
    threshold: float | None = None,
) -> Comparison:
    sources = (trajectory, reference)
    opened = [with_first(read_frames(x.path, type_map, x.skip)) for x in sources]
    is_molecule = is_isolated(opened[1][0])
    if not is_molecule and not opened[0][0].pbc.any():
        raise MLIPError(
            f"The reference is periodic, but {trajectory.path} has no cell. Save it with one."
        )
    require_same_substance(opened[0][0], opened[1][0], is_molecule)
    distributions = Distributions(opened[1][0], is_molecule)
    run, expected = (measure(*x, distributions) for x in opened)
    if expected.ending:
        raise MLIPError(
            f"Frame {len(expected.curves)} of {reference.path} (counted from 0) cannot serve as a "
            f"reference. {expected.ending} Give frames of one system."
        )
    if not len(run.curves):
        raise MLIPError(f"The first frame of {trajectory.path} cannot be measured. {run.ending}")

    window = max(1, round(WINDOW / trajectory.interval)) if trajectory.interval else WINDOW_FRAMES
    stability, note = stability_of(run, expected, is_molecule, window, threshold)
    halves = expected.curves[::2], expected.curves[1::2]
    found = Comparison(
        trajectory,
        reference,
        distributions,
        (len(run.curves), len(expected.curves)),
        stability,
        (run.curves[: stability.frames or None].mean(0), expected.curves.mean(0)),
        difference(*(x.mean(0) for x in halves)) / 2 if len(halves[1]) else None,
        ({}, {}),
        [note],
    )
    if stability.cause and stability.frames:
        found.notes.append(f"All other measures are of the {stability.frames} stable frames.")
    if not is_molecule:
        own, own_note = diffusion_of(run, stability.frames, trajectory, "--interval")
        other, note = diffusion_of(expected, found.frames[1], reference, "--reference-interval")
        found.diffusion = own, other
        found.notes += [own_note, note]
    found.notes = list(filter(None, found.notes))
    return found
