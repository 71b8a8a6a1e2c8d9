"""sevenn's side of the benchmarks. It runs in the peer's own environment, in float32.

    step FRAMES.xyz NAME        energy and forces, on a ready neighbour list
    train FRAMES.xyz NAME       a step of Adam on all frames, already collated
    predict FRAMES.xyz NAME FIDELITY OUTPUT.xyz

The first two answer each line of input with the mean seconds of a short burst of steps.
"""

import sys

import ase.io
import torch
from ase.calculators.singlepoint import SinglePointCalculator
from peer_timing import serve
from sevenn.atom_graph_data import AtomGraphData
from sevenn.calculator import SevenNetCalculator
from sevenn.train.dataload import unlabeled_atoms_to_graph
from torch_geometric.data import Batch


def model_and_graphs(frames, name):
    calculator = SevenNetCalculator(name, device="cpu")
    graphs = [unlabeled_atoms_to_graph(atoms, calculator.cutoff) for atoms in frames]
    return calculator.model, [AtomGraphData.from_numpy_dict(graph) for graph in graphs]


def step(frames, name):
    model, (graph,) = model_and_graphs(frames[:1], name)
    model.requires_grad_(False)
    serve(lambda: model(graph.clone()))


def train(frames, name):
    model, graphs = model_and_graphs(frames, name)
    model.train().set_is_batch_data(True)
    batch, optimizer = Batch.from_data_list(graphs), torch.optim.Adam(model.parameters(), 1e-4)
    energies = torch.tensor([atoms.get_potential_energy() for atoms in frames]).float()
    forces = torch.cat([torch.tensor(atoms.get_forces()) for atoms in frames]).float()

    def train_step():
        optimizer.zero_grad()
        found = model(batch.clone())
        loss = (found["inferred_total_energy"] - energies).abs().mean() / len(frames[0])
        (loss + (found["inferred_force"] - forces).abs().mean()).backward()
        optimizer.step()

    serve(train_step)


def predict(frames, name, fidelity, output):
    calculator = SevenNetCalculator(name, device="cpu", modal=fidelity or None)
    for atoms in frames:
        calculator.calculate(atoms)
        labels = {key: calculator.results[key] for key in ("energy", "forces", "stress")}
        atoms.calc = SinglePointCalculator(atoms, **labels)
    ase.io.write(output, frames)


if __name__ == "__main__":
    torch.set_num_threads(1)
    job = {"step": step, "train": train, "predict": predict}[sys.argv[1]]
    job(ase.io.read(sys.argv[2], ":"), *sys.argv[3:])
