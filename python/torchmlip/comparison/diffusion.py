"""Self-diffusion, from the slope of the mean squared displacement."""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from scipy.fft import irfft, next_fast_len, rfft

SQUARE_METRES_PER_SECOND = 1e-8  # for 1 Å²/ps
FITTED_LAGS = (0.1, 0.4)  # shares of the run's length
FEWEST_FRAMES = 20
MOST_FOLLOWED = 500  # atoms of one element
LONGEST_STEP = 0.35  # of the cell; an atom that moves half of it may have gone either way


class Diffusion(NamedTuple):
    times: np.ndarray  # ps
    squares: np.ndarray  # Å², the mean squared displacement at those
    coefficient: float  # m²/s
    uncertainty: float  # its standard error over the atoms; NaN for one atom


class Paths:
    """Follows some atoms of each element through the boundaries, less the centre of mass."""

    def __init__(self, first: Atoms) -> None:
        self.numbers, self.masses, self.previous = first.numbers, first.get_masses(), first
        groups = [np.flatnonzero(first.numbers == number) for number in np.unique(first.numbers)]
        self.followed = np.concatenate([x[:: -(-len(x) // MOST_FOLLOWED)] for x in groups])
        self.steps: list[np.ndarray] = []
        self.obstacles: dict[int, str] = {}  # by frame

    def add(self, atoms: Atoms) -> None:
        step = np.zeros((len(self.numbers), 3))
        if np.array_equal(atoms.numbers, self.numbers):
            step = atoms.get_scaled_positions(False) - self.previous.get_scaled_positions(False)
            step -= np.round(step) * atoms.pbc
            if np.abs(step * atoms.pbc).max() > LONGEST_STEP:
                self.obstacles[len(self.steps)] = "its frames are too far apart to follow the atoms"
            step, self.previous = step @ atoms.cell.complete(), atoms
        else:
            self.obstacles[len(self.steps)] = "its atoms change their order or their number"
        self.steps.append((step - np.average(step, 0, self.masses))[self.followed].astype("f4"))

    def obstacle(self, frames: int) -> str:
        """What rules out a diffusivity from the first so many frames, if anything."""
        if frames < FEWEST_FRAMES:
            return f"it has fewer than {FEWEST_FRAMES} usable frames"
        return next((why for frame, why in self.obstacles.items() if frame < frames), "")

    def diffusion(self, frames: int, interval: float) -> dict[str, Diffusion]:
        positions = np.cumsum(self.steps[:frames], 0, float)
        first, last = (max(1, round(share * frames)) for share in FITTED_LAGS)
        times, numbers, found = interval * np.arange(last + 1), self.numbers[self.followed], {}
        for number in np.unique(numbers):
            squares = squared_displacements(positions[:, numbers == number])[: last + 1]
            slopes = np.polyfit(times[first:], squares[first:], 1)[0] * SQUARE_METRES_PER_SECOND / 6
            error = slopes.std(ddof=1) / len(slopes) ** 0.5 if len(slopes) > 1 else np.nan
            found[chemical_symbols[number]] = Diffusion(
                times, squares.mean(1), slopes.mean(), error
            )
        return found


def squared_displacements(positions: np.ndarray) -> np.ndarray:
    """[lags, atoms] from [frames, atoms, 3], averaged over all starting frames."""
    frames, size = len(positions), next_fast_len(2 * len(positions))
    products = irfft(np.abs(rfft(positions, size, 0)) ** 2, size, 0)[:frames].sum(2)
    squares = np.square(positions).sum(2)
    ends = np.cumsum(squares, 0)[::-1] + np.cumsum(squares[::-1], 0)[::-1]
    return (ends - 2 * products) / np.arange(frames, 0, -1)[:, None]
