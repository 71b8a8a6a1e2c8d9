"""Frames as graphs, alone and joined into batches."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from torchmlip.data.frames import Frame, naming, volume_of
from torchmlip.data.validity import OVERLAP, require_known, same_spot
from torchmlip.errors import MLIPError, cause_of
from torchmlip.ops.graph import Graph, make_graph
from torchmlip.ops.neighbors import NeighborSearch


class Sample(NamedTuple):
    frame: Frame
    species: Tensor
    centers: Tensor
    neighbors: Tensor
    vectors: Tensor


class Batch(NamedTuple):
    """Labels are float64, and NaN where a frame has none."""

    graph: Graph
    vectors: Tensor  # [edges, 3]
    sizes: Tensor  # [structures], atoms
    volumes: Tensor  # [structures], 0 without a periodic cell
    energies: Tensor  # [structures]
    forces: Tensor  # [atoms, 3]
    stresses: Tensor  # [structures, 3, 3]
    weights: Tensor  # [structures, 3], of the energy, the forces and the stress


def find_edges(atoms: Atoms, cutoff: float) -> tuple[Tensor, Tensor, Tensor]:
    """Centres, neighbours and vectors. Refuses a structure that no model can evaluate."""
    arrays = (atoms.positions, atoms.cell.array, atoms.pbc)
    try:
        centers, neighbors, vectors = NeighborSearch(cutoff)(*map(torch.tensor, arrays))
    except (RuntimeError, ValueError) as error:
        raise MLIPError(cause_of(error)) from None
    for edge in (vectors.norm(dim=1) < OVERLAP).nonzero()[:1, 0]:
        raise same_spot(int(centers[edge]), int(neighbors[edge]))
    return centers, neighbors, vectors


def frame_edges(frame: Frame, cutoff: float) -> tuple[Tensor, Tensor, Tensor]:
    with naming(frame):
        return find_edges(frame.atoms, cutoff)


def make_sample(frame: Frame, elements: list[str], cutoff: float) -> Sample:
    symbols = frame.atoms.get_chemical_symbols()
    with naming(frame):
        require_known(symbols, elements)
    species = torch.tensor([elements.index(symbol) for symbol in symbols])
    return Sample(frame, species, *frame_edges(frame, cutoff))


def collate(samples: Sequence[Sample], device: str = "cpu") -> Batch:
    counts = [len(sample.species) for sample in samples]
    placed = list(zip(samples, accumulate(counts, initial=0), strict=False))
    sizes = torch.tensor(counts, device=device)
    graph = make_graph(
        torch.cat([sample.species for sample in samples]).to(device),
        torch.cat([sample.centers + first for sample, first in placed]).to(device),
        torch.cat([sample.neighbors + first for sample, first in placed]).to(device),
        torch.repeat_interleave(sizes),
        len(samples),
    )

    def filled(label: float | np.ndarray | None, *shape: int) -> np.ndarray:
        return np.full(shape, np.nan if label is None else label)

    labels = [sample.frame.labels for sample in samples]
    arrays = (
        np.array([volume_of(sample.frame.atoms) for sample in samples]),
        np.stack([filled(label.energy) for label in labels]),
        np.concatenate([filled(x.forces, n, 3) for x, n in zip(labels, counts, strict=True)]),
        np.stack([filled(label.stress, 3, 3) for label in labels]),
        np.array([sample.frame.weights for sample in samples]),
    )
    vectors = torch.cat([sample.vectors for sample in samples]).to(device)
    return Batch(graph, vectors, sizes, *(torch.from_numpy(array).to(device) for array in arrays))
