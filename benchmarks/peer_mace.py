"""mace-torch's side of the benchmarks. It runs in the peer's own environment, in float32.

    make FRAMES.xyz CHANNELS L FILE.model   build a model, train it for a few steps and save it
    step FRAMES.xyz FILE.model              energy and forces, on a ready neighbour list
    calculator FRAMES.xyz FILE.model        the same through ASE, neighbour list included
    train FRAMES.xyz FILE.model             a training step on all frames, already collated

The last three answer each line of input with the mean seconds of a short burst of steps.
"""

import itertools
import sys

import ase.io
import numpy as np
import torch
from peer_timing import serve

from mace import calculators, data, modules, tools  # isort: skip (it must come before e3nn)
from e3nn import o3  # isort: skip
from mace.tools.train import take_step  # isort: skip
from torch_ema import ExponentialMovingAverage  # isort: skip

CUTOFF = 5.0


def batch_of(frames):
    table = tools.AtomicNumberTable(sorted(set(frames[0].numbers.tolist())))
    keys = data.KeySpecification({"energy": "REF_energy"}, {"forces": "REF_forces"})
    configs = [data.config_from_atoms(atoms, keys) for atoms in frames]
    graphs = [data.AtomicData.from_config(config, table, CUTOFF) for config in configs]
    return next(iter(tools.torch_geometric.dataloader.DataLoader(graphs, len(graphs))))


def training_step(model, batch):
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01, amsgrad=True)
    average = ExponentialMovingAverage(model.parameters(), decay=0.99)
    loss = modules.WeightedEnergyForcesLoss(1.0, 100.0)
    outputs = {"energy": True, "forces": True, "virials": False, "stress": False}
    return lambda: take_step(model, loss, batch.clone(), optimizer, average, outputs, 10.0, "cpu")


def make(frames, channels, degree, path):
    batch, numbers = batch_of(frames), sorted(set(frames[0].numbers.tolist()))
    hidden = [(int(channels), (order, (-1) ** order)) for order in range(int(degree) + 1)]
    model = modules.ScaleShiftMACE(
        atomic_inter_scale=1.0,
        atomic_inter_shift=float(batch.energy.sum() / batch.num_nodes),
        r_max=CUTOFF,
        num_bessel=8,
        num_polynomial_cutoff=5,
        max_ell=3,
        interaction_cls_first=modules.RealAgnosticInteractionBlock,
        interaction_cls=modules.RealAgnosticResidualInteractionBlock,
        num_interactions=2,
        num_elements=len(numbers),
        hidden_irreps=o3.Irreps(hidden),
        MLP_irreps=o3.Irreps("16x0e"),
        atomic_energies=np.zeros(len(numbers)),
        avg_num_neighbors=batch.edge_index.size(1) / batch.num_nodes,
        atomic_numbers=numbers,
        correlation=3,
        gate=torch.nn.functional.silu,
    )
    step = training_step(model, batch_of(frames[:1]))
    for _ in range(3):
        step()
    torch.save(model, path)


def step(frames, path):
    model, batch = torch.load(path, weights_only=False), batch_of(frames[:1])
    model.eval().requires_grad_(False)
    serve(lambda: model(batch.clone().to_dict(), training=False))


def calculator(frames, path):
    engine = calculators.MACECalculator(model_paths=path, default_dtype="float32")
    structures = itertools.cycle(frames)
    serve(lambda: engine.get_forces(next(structures)))


def train(frames, path):
    serve(training_step(torch.load(path, weights_only=False), batch_of(frames)))


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    job = {"make": make, "step": step, "calculator": calculator, "train": train}[sys.argv[1]]
    job(ase.io.read(sys.argv[2], ":"), *sys.argv[3:])
