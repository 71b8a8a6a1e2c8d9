"""What the distances in a block of frames come to."""

from typing import NamedTuple, Self

import numpy as np
import torch
from ase.data import chemical_symbols, covalent_radii

from torchmlip.data.batches import frame_edges
from torchmlip.data.block import Block
from torchmlip.data.validity import OVERLAP

KINDS = len(chemical_symbols)


class Geometry(NamedTuple):
    # [frames, 5]: the edges within the cutoff and within the reach; the lowest, the highest and the
    # mean density of the atoms.
    by_frame: np.ndarray
    # [rows, 3], for each pair of elements that meets in a frame: the frame, the pair (the lower
    # atomic number × KINDS + the higher) and its shortest distance.
    by_pair: np.ndarray

    def select(self, wanted: np.ndarray) -> Self:
        owners = self.by_pair[:, 0].astype(int)
        rows = self.by_pair[wanted[owners]]
        rows[:, 0] = (np.cumsum(wanted) - 1)[owners[wanted[owners]]]
        return type(self)(self.by_frame[wanted], rows)

    def contacts(self) -> np.ndarray:
        """Each frame's closest, as a share of the two covalent radii."""
        owners, pairs = self.by_pair[:, :2].T.astype(int)
        bonds = covalent_radii[pairs // KINDS] + covalent_radii[pairs % KINDS]
        closest = np.full(len(self.by_frame), np.inf)
        np.minimum.at(closest, owners, self.by_pair[:, 2] / bonds)
        return closest


class Ruler:
    """Distances are searched up to `reach`, and neighbours counted up to `cutoff`.

    Args:
        densities: The table of an `ops.density.Density`, by atomic numbers. By default, that of
            ρ = Σ (1 − r / cutoff)³.
    """

    def __init__(self, cutoff: float, reach: float, densities: torch.Tensor | None = None) -> None:
        self.cutoff, self.reach = cutoff, reach
        local = torch.tensor([cutoff, 1 / cutoff], dtype=torch.float64).repeat(KINDS, KINDS, 1)
        self.densities = local if densities is None else densities

    def __call__(self, block: Block) -> Geometry:
        """Refuses a frame that no model can evaluate."""
        arrays = (block.sizes, block.numbers, block.positions, block.cells, block.pbc)
        tensors = map(torch.from_numpy, arrays)
        found = torch.ops.torchmlip.survey(*tensors, self.densities, self.cutoff, self.reach)
        by_frame, by_pair = (tensor.numpy() for tensor in found)
        faulty = [*np.flatnonzero(by_frame[:, 0] < 0), *by_pair[by_pair[:, 2] < OVERLAP, 0]]
        for index in sorted(faulty):
            frame_edges(block.frame(int(index)), self.reach)  # which says what is wrong
        return Geometry(by_frame, by_pair)
