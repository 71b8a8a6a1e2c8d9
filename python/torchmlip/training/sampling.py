"""The order in which an epoch visits the training frames."""

import numpy as np

LEAST_VISITS, MOST_VISITS = 0.5, 3.5  # in proportion; a frame with the mean force has 1.5


def visits_by_force(force_sizes: np.ndarray) -> np.ndarray:
    """How often each frame is visited in an epoch, on average, given its RMS force or NaN.

    Hot frames have the largest errors, and a strained perfect crystal has little to teach.
    """
    known = force_sizes[np.isfinite(force_sizes)]
    if not known.any():
        return np.ones(len(force_sizes))
    visits = np.minimum(
        LEAST_VISITS + np.nan_to_num(force_sizes / known.mean(), nan=1), MOST_VISITS
    )
    return visits / visits.mean()


def epoch_order(frames: int, visits: np.ndarray | None, seed: int, epoch: int) -> np.ndarray:
    """As many indices as there are frames. Each frame gets its `visits`, rounded up or down."""
    generator = np.random.default_rng([seed, epoch])
    order = generator.permutation(frames)
    if visits is None:
        return order
    places = np.searchsorted(visits[order].cumsum(), np.arange(frames) + generator.random())
    return generator.permutation(order[places.clip(max=frames - 1)])
