"""How much memory a training step needs, from a step on a few atoms."""

import torch
from torch import Tensor

from torchmlip.data.batches import collate
from torchmlip.data.frames import Frame, Labels
from torchmlip.machine import require_memory
from torchmlip.models.potential import Potential
from torchmlip.training.dataset import Dataset

PROBED_ATOMS = 16
SMALLER_STEP = "Lower training.batch_size, model.cutoff or model.preset."


def kept_bytes(potential: Potential, dataset: Dataset, frame: Frame) -> tuple[int, int]:
    """What autograd keeps of a frame for the backward pass, and the frame's edges."""
    storages: dict[int, Tensor] = {}

    def note(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor
        return tensor

    batch = collate([dataset.sample(frame)])
    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        potential(batch.vectors, batch.graph, True)
    weights = {weight.untyped_storage().data_ptr() for weight in potential.parameters()}
    kept = (x for key, x in storages.items() if key not in weights)
    return sum(x.untyped_storage().nbytes() for x in kept), len(batch.vectors)


def require_room(potential: Potential, dataset: Dataset, frames_per_step: int) -> None:
    """The slope between two small clusters leaves out what does not grow with the batch."""
    atoms = dataset.structure
    order = ((atoms.positions - atoms.positions[0]) ** 2).sum(1).argsort()
    clusters = [atoms[order[:count]] for count in (PROBED_ATOMS // 2, PROBED_ATOMS)]
    if len(atoms) <= PROBED_ATOMS // 2:
        clusters[0] = atoms[order[: (len(atoms) + 1) // 2]]
    for cluster in clusters:
        cluster.pbc = False
    frames = (Frame(cluster, Labels(None, None, None), "a probe") for cluster in clusters)
    (small, few), (large, many) = (kept_bytes(potential, dataset, frame) for frame in frames)
    if many > few:
        most_atoms = max(frames_per_step * dataset.atoms_per_frame, dataset.train.sizes.max())
        edges = most_atoms * dataset.statistics.mean_neighbors
        require_memory(
            (large - small) / (many - few) * edges / 2,  # an atom's share is high in a cluster
            f"A training step on {most_atoms:,.0f} atoms with {edges:,.0f} edges",
            SMALLER_STEP,
        )
