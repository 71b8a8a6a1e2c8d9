"""NumPy's .npy data, a row at a time, so that no file is held whole and nothing is unpickled."""

import math
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
from numpy.lib import format as npy

from torchmlip.data.text import MOST_ATOMS, CutOff

LONGEST_ROW = 100 * MOST_ATOMS  # numbers


class StoredArray:
    """Raises ValueError if the stream is not an array."""

    def __init__(self, stream: IO[bytes]) -> None:
        is_old = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
        self.shape, self._is_transposed, self.dtype = read_header(stream)
        self._stream = stream

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "fiu"

    def _read(self, shape: tuple[int, ...]) -> np.ndarray:
        size = math.prod(shape) * self.dtype.itemsize
        if len(content := self._stream.read(size)) < size:
            raise CutOff
        return np.frombuffer(content, self.dtype)

    def whole(self) -> np.ndarray:
        return self._read(self.shape).reshape(self.shape, order="F" if self._is_transposed else "C")

    def slices(self, sizes: Iterable[int]) -> Iterator[np.ndarray]:
        """Of so many rows each."""
        if self._is_transposed:
            yield from np.split(self.whole(), np.cumsum(list(sizes))[:-1])
        else:
            for size in sizes:
                yield self._read((size, *self.shape[1:])).reshape(size, *self.shape[1:])

    def rows(self) -> Iterator[np.ndarray]:
        if math.prod(self.shape[1:]) > LONGEST_ROW:
            raise ValueError(f"a frame may have at most {MOST_ATOMS:,} atoms")
        if self._is_transposed or not self.shape:
            yield from np.atleast_1d(self.whole())
        else:
            for _ in range(self.shape[0]):
                yield self._read(self.shape[1:]).reshape(self.shape[1:])
