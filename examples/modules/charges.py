"""Trains a new head for atomic charges on the descriptors of a PACE, in a plain loop.

Usage: python charges.py TRAIN.xyz TEST.xyz [EPOCHS]
The frames need the column `mbi_charges`, as the dipeptides of SPICE have it.
"""

import sys

import ase.io
import torch
import torchmlip.nn
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from torch_geometric.utils import scatter


def read_graphs(path: str) -> list[Data]:
    return [
        Data(
            z=torch.tensor(atoms.numbers),
            pos=torch.tensor(atoms.positions),
            charges=torch.tensor(atoms.arrays["mbi_charges"], dtype=torch.float32),
        )
        for atoms in ase.io.read(path, ":")
    ]


class ChargeModel(torch.nn.Module):
    def __init__(self, elements: list[int]) -> None:
        super().__init__()
        self.body = torchmlip.nn.build("pace", elements, channels=16)
        self.head = torch.nn.Sequential(
            torch.nn.Linear(self.body.descriptor_width, 32), torch.nn.SiLU(), torch.nn.Linear(32, 1)
        )

    def forward(self, batch: Batch) -> torch.Tensor:
        charges = self.head(self.body(batch).descriptors).squeeze(1)
        # Each molecule's total charge is known, so the atoms share what is missing from it.
        missing = scatter(batch.charges - charges, batch.batch, reduce="mean")
        return charges + missing[batch.batch]


torch.manual_seed(0)
train, test = read_graphs(sys.argv[1]), Batch.from_data_list(read_graphs(sys.argv[2]))
epochs = int(sys.argv[3]) if len(sys.argv) > 3 else 5
everything, loader = Batch.from_data_list(train), DataLoader(train, batch_size=4, shuffle=True)
model = ChargeModel(everything.z.unique().tolist())
optimizer = torch.optim.Adam(model.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=epochs * len(loader))

means = scatter(everything.charges, everything.z, reduce="mean")
print(f"Each element's mean charge: test MAE {(means[test.z] - test.charges).abs().mean():.4f} e")
for epoch in range(1, epochs + 1):
    for batch in loader:
        loss = (model(batch) - batch.charges).abs().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        print(f"Epoch {epoch}: test MAE {(model(test) - test.charges).abs().mean():.4f} e")
