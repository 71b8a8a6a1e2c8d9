"""Structures as PyTorch Geometric holds them."""

import torch
from torch_geometric.data import Data


def as_data(atoms, dtype=torch.float64):
    geometry = {"pos": atoms.positions, "cell": atoms.cell.array[None]}
    results = atoms.calc.results if atoms.calc else {}
    labels = {key: results[key] for key in ("energy", "forces") if key in results}
    values = {key: torch.tensor(x, dtype=dtype) for key, x in (geometry | labels).items()}
    return Data(z=torch.tensor(atoms.numbers), pbc=torch.tensor(atoms.pbc)[None], **values)
