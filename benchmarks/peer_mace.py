"""Time mace-torch's energy and forces. It runs in the peer's own environment.

Usage: python peer_mace.py STRUCTURE.xyz CHANNELS L CUTOFF SECONDS
Prints the median seconds of a step. The neighbour list is built once and is not timed.
"""

import statistics
import sys
import time

import ase.io
import numpy as np
import torch

from mace import data, modules, tools  # isort: skip (it must come before e3nn)
from e3nn import o3  # isort: skip


def main(structure: str, channels: str, degree: str, cutoff: str, seconds: str) -> None:
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float32)
    atoms = ase.io.read(structure)
    table = tools.AtomicNumberTable(sorted(set(atoms.numbers.tolist())))
    graph = data.AtomicData.from_config(data.config_from_atoms(atoms), table, float(cutoff))
    batch = next(iter(tools.torch_geometric.dataloader.DataLoader([graph])))
    hidden = [(int(channels), (order, (-1) ** order)) for order in range(int(degree) + 1)]
    model = modules.ScaleShiftMACE(
        atomic_inter_scale=1.0,
        atomic_inter_shift=0.0,
        r_max=float(cutoff),
        num_bessel=8,
        num_polynomial_cutoff=5,
        max_ell=3,
        interaction_cls_first=modules.RealAgnosticInteractionBlock,
        interaction_cls=modules.RealAgnosticResidualInteractionBlock,
        num_interactions=2,
        num_elements=len(table),
        hidden_irreps=o3.Irreps(hidden),
        MLP_irreps=o3.Irreps("16x0e"),
        atomic_energies=np.zeros(len(table)),
        avg_num_neighbors=graph.edge_index.size(1) / len(atoms),
        atomic_numbers=table.zs,
        correlation=3,
        gate=torch.nn.functional.silu,
    )
    model.eval().requires_grad_(False)

    def step() -> float:
        inputs = batch.clone().to_dict()
        start = time.perf_counter()
        model(inputs, training=False, compute_force=True)
        return time.perf_counter() - start

    warm = [step() for _ in range(5)][-1]
    print(statistics.median(step() for _ in range(max(5, int(float(seconds) / warm)))))


if __name__ == "__main__":
    main(*sys.argv[1:])
