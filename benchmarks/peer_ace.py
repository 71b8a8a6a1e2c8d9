"""Fits a linear ACE potential with python-ace: `peer_ace.py FRAMES FUNCTIONS OUTPUT.yace`."""

import sys

import ase.io
import pandas
from pyace import create_multispecies_basis_config
from pyace.linearacefit import LinearACEDataset, LinearACEFit
from pyace.multispecies_basisextension import extend_multispecies_basis

ENERGY_WEIGHT = 30  # of an energy per atom in eV, beside a force component in eV/Å

frames = ase.io.read(sys.argv[1], ":")
embedding = {"npot": "FinnisSinclairShiftedScaled", "fs_parameters": [1, 1], "ndensity": 1}
bonds = {"radbase": "SBessel", "radparameters": [5.25], "rcut": 5.0, "dcut": 0.01}
settings = {
    "deltaSplineBins": 0.001,
    "elements": [frames[0].symbols[0]],
    "embeddings": {"ALL": embedding},
    "bonds": {"ALL": bonds},
    "functions": {"ALL": {"nradmax_by_orders": [12, 6, 4, 2], "lmax_by_orders": [0, 4, 3, 2]}},
}
whole = create_multispecies_basis_config(settings)
empty = whole.copy()
for block in (blocks := empty.funcspecs_blocks):
    block.funcspecs = []
empty.funcspecs_blocks = blocks
basis = extend_multispecies_basis(empty, whole, "power_order", int(sys.argv[2]))

table = {
    "ase_atoms": frames,
    "energy": [atoms.get_potential_energy() for atoms in frames],
    "forces": [atoms.get_forces() for atoms in frames],
}
dataset = LinearACEDataset(basis, pandas.DataFrame(table))
dataset.construct_design_matrix(max_workers=1)
dataset.get_design_matrix()[: len(frames)] *= ENERGY_WEIGHT
dataset.get_target_vector()[: len(frames)] *= ENERGY_WEIGHT
fit = LinearACEFit(train_dataset=dataset)
fit.fit()
fit.get_bbasis().to_ACECTildeBasisSet().save_yaml(sys.argv[3])
