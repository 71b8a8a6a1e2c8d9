"""Frames in a file, so that memory does not grow with a data set."""

import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import IO, Self

import numpy as np

from torchmlip.data.block import BLOCK_ATOMS, Block, as_objects
from torchmlip.data.frames import Frame
from torchmlip.errors import MLIPError

# A record is float64. Its head has the atom count, pbc, cell, energy and stress; then the weights,
# and the numbers of the file, the frame and the type. A row of element, position and force follows
# for each atom. NaN stands for no label.
LABELLED_HEAD, HEAD, ROW = 23, 29, 7


def heads_and_rows(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """[frames, LABELLED_HEAD] and [atoms, ROW]"""
    parts = (block.sizes, block.pbc, block.cells, block.energies, block.stresses)
    heads = np.concatenate([part.reshape(len(block), -1) for part in parts], 1)
    return heads, np.column_stack([block.numbers, block.positions, block.forces])


def places_of_heads(sizes: np.ndarray) -> np.ndarray:
    """Flags on the numbers of consecutive records."""
    lengths = np.stack([np.full_like(sizes, HEAD), ROW * sizes], 1).ravel()
    return np.repeat(np.tile([True, False], len(sizes)), lengths)


class Spool:
    """A file that is only added to. A new one has no name, so it goes with the process."""

    def __init__(self, file: IO[bytes] | None = None) -> None:
        self.file = file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    def write(self, values: np.ndarray) -> None:
        try:
            if self.file.write(values.tobytes()) < values.nbytes:
                raise OSError(0, "the disk is full")
        except OSError as error:
            raise MLIPError(
                f"Cannot keep the frames in {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a folder on a disk with more room."
            ) from None

    def read(self, start: int, count: int) -> bytes:
        """In numbers of eight bytes."""
        return os.pread(self.file.fileno(), 8 * count, 8 * start)


@dataclass(frozen=True)
class StoredFrames:
    spool: Spool
    starts: np.ndarray  # [frames], of the records, in numbers
    sizes: np.ndarray  # [frames], atoms
    names: list[str]  # of the files and the types

    @classmethod
    def in_order(cls, spool: Spool, sizes: np.ndarray, names: list[str]) -> Self:
        lengths = HEAD + ROW * sizes.astype(np.int64)
        return cls(spool, np.cumsum(lengths) - lengths, sizes.astype(np.int32), names)

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, index: int) -> Frame:
        return self.subset(np.array([index])).as_block().frame(0)

    def __iter__(self) -> Iterator[Frame]:
        return (frame for block in self.blocks() for frame in block.frames())

    def blocks(self) -> Iterator[Block]:
        groups = (np.cumsum(self.sizes) - self.sizes) // BLOCK_ATOMS
        bounds = np.flatnonzero(np.diff(groups, prepend=-1, append=-1)).tolist()
        del groups
        return (self.subset(slice(a, b)).as_block() for a, b in pairwise(bounds))

    def as_block(self) -> Block:
        sizes = self.sizes.astype(np.int64)
        records = map(self.spool.read, self.starts.tolist(), (HEAD + ROW * sizes).tolist())
        values, is_head = np.frombuffer(b"".join(records)), places_of_heads(sizes)
        heads, rows = values[is_head].reshape(-1, HEAD), values[~is_head].reshape(-1, ROW)
        files, places, config_types = heads[:, -3:].T.astype(int)
        return Block(
            sizes,
            rows[:, 0].astype(np.int64),
            rows[:, 1:4],
            rows[:, 4:],
            np.zeros(len(rows), bool),
            heads[:, 4:13].reshape(-1, 3, 3),
            heads[:, 1:4] != 0,
            heads[:, 13],
            heads[:, 14:LABELLED_HEAD].reshape(-1, 3, 3),
            np.zeros(len(heads), bool),
            heads[:, LABELLED_HEAD:-3],
            as_objects([self.names[index] for index in files.tolist()]),
            places,
            as_objects([self.names[index] for index in config_types.tolist()]),
            np.full(len(heads), None),
        )

    def subset(self, chosen: np.ndarray | slice) -> Self:
        return replace(self, starts=self.starts[chosen], sizes=self.sizes[chosen])

    def spread(self, most: int) -> Self:
        """At most so many, evenly spaced."""
        return self.subset(slice(None, None, max(1, -(-len(self) // most))))


def store(blocks: Iterable[Block]) -> StoredFrames:
    spool, sizes, names = Spool(), [np.zeros(0, np.int32)], dict[str, int]()
    for block in blocks:
        heads, rows = heads_and_rows(block)
        files, config_types = (
            [names.setdefault(name, len(names)) for name in column.tolist()]
            for column in (block.files, block.config_types)
        )
        is_head = places_of_heads(block.sizes)
        values = np.empty(len(is_head))
        heads = np.column_stack([heads, block.weights, files, block.places, config_types])
        values[is_head], values[~is_head] = heads.ravel(), rows.ravel()
        spool.write(values)
        sizes.append(block.sizes.astype(np.int32))
    return StoredFrames.in_order(spool, np.concatenate(sizes), list(names))
