"""Frames as graphs, alone and joined into batches."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from torchmlip.data.frames import Frame, naming, volume_of
from torchmlip.data.validity import OVERLAP, require_known, same_spot
from torchmlip.errors import MLIPError, cause_of
from torchmlip.ops.graph import Graph, make_graph
from torchmlip.ops.neighbors import NeighborSearch
from torchmlip.ops.transfer import sent_to

UPPER = np.triu_indices(3)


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
    # Which have a label. With indices, a GPU selects them without making the host wait.
    with_energy: Tensor  # structures
    with_force: Tensor  # components, among [atoms × 3]
    with_stress: Tensor  # components, among [structures × 6] of the upper triangle

    def on(self, device: str) -> "Batch":
        def moved(values: Sequence[Any]) -> list[Any]:
            return [sent_to(device, x) if isinstance(x, Tensor) else x for x in values]

        return Batch(Graph(*moved(self.graph)), *moved(self[1:]))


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
    sizes = torch.tensor(counts)
    graph = make_graph(
        torch.cat([sample.species for sample in samples]),
        torch.cat([sample.centers + first for sample, first in placed]),
        torch.cat([sample.neighbors + first for sample, first in placed]),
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
    vectors = torch.cat([sample.vectors for sample in samples])
    _, energies, forces, stresses, _ = arrays
    known = [np.flatnonzero(~np.isnan(x)) for x in (energies, forces, stresses[:, *UPPER])]
    return Batch(graph, vectors, sizes, *map(torch.from_numpy, (*arrays, *known))).on(device)
