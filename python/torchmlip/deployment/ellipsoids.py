"""The ellipsoids around the training atoms' descriptors, from which `extrapolation` follows.

docs/extrapolation.md has the equations. This imports no torch.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

PREFIX = "ellipsoids/"  # of the stored arrays' names
WIDTH = 128  # of the descriptors, about so many count; the cost goes with its square
UNSEEN = 1000.0  # the extrapolation of an element that no training frame has
RIDGE = 1e-4  # on the correlation matrix; from 1e-3 to 1e-6 it ranks the errors alike
INSIDE = 0.995  # the share of the training atoms within the ellipsoid
LEAST_SPREAD = 1e-4  # of the descriptors' RMS, so that rounding never counts


class Ellipsoids(NamedTuple):
    """An atom's *whitened* descriptor is descriptor[columns] @ matrices[row] + bias[row]."""

    numbers: np.ndarray  # [rows], atomic
    columns: np.ndarray  # [width]
    matrices: np.ndarray  # [rows, width, width]
    bias: np.ndarray  # [rows, width]

    @classmethod
    def around(cls, samples: Mapping[int, np.ndarray], columns: np.ndarray) -> Self:
        """`samples` are [atoms, width], by atomic number."""
        matrices, bias = zip(*map(whitening, samples.values()), strict=True)
        numbers = np.array(list(samples), np.int32)
        return cls(numbers, columns.astype(np.int32), np.array(matrices), np.array(bias))

    @classmethod
    def among(cls, arrays: Mapping[str, np.ndarray]) -> Self | None:
        names = [PREFIX + name for name in cls._fields]
        return cls(*(arrays[name] for name in names)) if names[0] in arrays else None

    def named(self) -> dict[str, np.ndarray]:
        return {PREFIX + name: array for name, array in self._asdict().items()}

    def whitened(self, descriptors: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """[atoms, width]. The length of a row is the atom's extrapolation."""
        rows = np.zeros((len(numbers), len(self.columns)))
        rows[:, 0] = UNSEEN
        for number, matrix, bias in zip(self.numbers, self.matrices, self.bias, strict=True):
            if (own := numbers == number).any():
                rows[own] = descriptors[own][:, self.columns] @ matrix + bias
        return rows


def whitening(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sample = sample.astype(float)
    mean = sample.mean(0)
    spreads = np.sqrt(sample.var(0) + LEAST_SPREAD**2 * np.mean(sample**2) + 1e-30)
    standard = (sample - mean) / spreads
    variances, axes = np.linalg.eigh(standard.T @ standard / len(sample))
    axes /= np.sqrt(variances.clip(0) + RIDGE)
    edge = np.quantile(np.linalg.norm(standard @ axes, axis=1), INSIDE)
    matrix = (axes / spreads[:, None] / max(edge, 1.0)).astype(np.float32)
    return matrix, -mean @ matrix
