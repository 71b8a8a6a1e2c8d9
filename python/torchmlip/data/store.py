"""Frames in a temporary file, so that memory does not grow with a data set."""

import json
import os
import tempfile
import weakref
from array import array
from collections.abc import Iterable, Iterator

import numpy as np
from ase import Atoms

from torchmlip.data.frames import UNWEIGHTED, Frame, Labels
from torchmlip.errors import MLIPError

# A record is float64: the atom count, pbc, cell, energy and stress, then a row of element, position
# and force for each atom. NaN stands for no label. The origin, the type and any weights follow
# as JSON.
HEAD, ROW = 23, 7


def encode(frame: Frame) -> bytes:
    atoms, (energy, forces, stress) = frame.atoms, frame.labels
    values = np.full(HEAD + ROW * len(atoms), np.nan)
    rows = values[HEAD:].reshape(-1, ROW)
    values[0], values[1:4], values[4:13] = len(atoms), atoms.pbc, atoms.cell.array.ravel()
    rows[:, 0], rows[:, 1:4] = atoms.numbers, atoms.positions
    if energy is not None:
        values[13] = energy
    if stress is not None:
        values[14:HEAD] = stress.ravel()
    if forces is not None:
        rows[:, 4:] = forces
    weights = () if frame.weights == UNWEIGHTED else frame.weights
    return values.tobytes() + json.dumps([frame.origin, frame.config_type, *weights]).encode()


def decode(content: bytes) -> Frame:
    values = np.frombuffer(content, count=HEAD + ROW * int(np.frombuffer(content, count=1)[0]))
    rows = values[HEAD:].reshape(-1, ROW)
    origin, config_type, *weights = json.loads(content[values.nbytes :])
    atoms = Atoms(
        numbers=rows[:, 0],
        positions=rows[:, 1:4],
        cell=values[4:13].reshape(3, 3),
        pbc=values[1:4] != 0,
        info={"config_type": config_type},
    )
    labels = Labels(
        None if np.isnan(values[13]) else float(values[13]),
        None if np.isnan(rows[:, 4]).all() else rows[:, 4:],
        None if np.isnan(values[14]) else values[14:HEAD].reshape(3, 3),
    )
    return Frame(atoms, labels, origin, tuple(weights) or UNWEIGHTED)


class CacheFile:
    """It has no name, so it goes with the process, however that ends."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self.file.close)


class StoredFrames:
    def __init__(self, cache: CacheFile, spans: np.ndarray) -> None:
        self._cache = cache
        self._spans = spans  # [frames, 2]: the length and the start of each record

    def __len__(self) -> int:
        return len(self._spans)

    def __getitem__(self, index: int) -> Frame:
        return decode(os.pread(self._cache.file.fileno(), *self._spans[index].tolist()))

    def __iter__(self) -> Iterator[Frame]:
        return (self[index] for index in range(len(self)))

    def subset(self, chosen: np.ndarray | slice) -> "StoredFrames":
        return StoredFrames(self._cache, self._spans[chosen])

    def spread(self, most: int) -> "StoredFrames":
        """At most so many, evenly spaced."""
        return self.subset(slice(None, None, max(1, -(-len(self) // most))))


def store(frames: Iterable[Frame]) -> StoredFrames:
    cache, ends = CacheFile(), array("q", [0])
    for frame in frames:
        content = encode(frame)
        try:
            if cache.file.write(content) < len(content):
                raise OSError(0, "the disk is full")
        except OSError as error:
            raise MLIPError(
                f"Cannot keep the frames in {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a folder on a disk with more room."
            ) from None
        ends.append(ends[-1] + len(content))
    return StoredFrames(cache, np.stack([np.diff(ends), ends[:-1]], 1).astype(np.int64))
