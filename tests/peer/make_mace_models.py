"""Build, train and save models with mace-torch, and record its predictions.

It runs in the peer's own environment. Usage: python make_mace_models.py FRAMES.xyz FOLDER
"""

import json
import subprocess
import sys
from pathlib import Path
from unittest import mock

import ase.io
import numpy as np
import torch

from mace import data, modules, tools  # isort: skip (it must come before e3nn)
from e3nn import nn, o3  # isort: skip

PLAIN = modules.RealAgnosticInteractionBlock
RESIDUAL = modules.RealAgnosticResidualInteractionBlock
DENSITY = modules.RealAgnosticDensityInteractionBlock
DENSITY_RESIDUAL = modules.RealAgnosticDensityResidualInteractionBlock
NONLINEAR = modules.RealAgnosticResidualNonLinearInteractionBlock
GATED = {"interaction_cls_first": NONLINEAR, "interaction_cls": NONLINEAR, "radial_MLP": [12, 9]}
CHEAP = {"max_ell": 2, "correlation": 2}

SUPPORTED = {
    "scalars": {"hidden_irreps": "8x0e", "interaction_cls_first": RESIDUAL, "correlation": 2},
    "degree_two": {"hidden_irreps": "6x0e+6x1o+6x2e", "num_polynomial_cutoff": 6},
    "plain_twice": {"interaction_cls": PLAIN, "max_ell": 2, "radial_MLP": [16], "shift": None},
    "late_cutoff": {"interaction_cls": DENSITY, "max_ell": 2, "apply_cutoff": False},
    "one_layer": {"num_interactions": 1, "max_ell": 1},
    "four_layers": {
        **CHEAP,
        "num_interactions": 4,
        "interaction_cls": DENSITY_RESIDUAL,
        "hidden_irreps": "6x0e+6x1o+6x2e",
        "edge_irreps": o3.Irreps("5x0e+3x1o"),
    },
    "gated": {
        **GATED,
        "num_interactions": 3,
        "max_ell": 2,
        "apply_cutoff": False,
        "distance_transform": "Agnesi",
        "edge_irreps": o3.Irreps("4x0e+4x1o+4x2e"),
        "use_edge_irreps_first": True,
        "use_agnostic_product": True,
        "heads": ["pbe", "scan"],
        "atomic_numbers": [1, 6, 7, 8],
    },
    "gated_with_jump": {**GATED, **CHEAP, "interaction_cls_first": DENSITY},
    "gated_by_e3nn": {**GATED, **CHEAP},
    "foundation": {
        "interaction_cls_first": DENSITY,
        "interaction_cls": DENSITY_RESIDUAL,
        "distance_transform": "Agnesi",
        "pair_repulsion": True,
        "num_bessel": 10,
        "heads": ["pbe", "scan"],
        "atomic_numbers": [*range(1, 84), *range(89, 95)],
    },
}
UNSUPPORTED = {
    "biased_readout": {"readout_cls": modules.NonLinearBiasReadoutBlock},
    "gaussian": {"radial_type": "gaussian"},
    "soft": {"distance_transform": "Soft"},
    "attention": {"interaction_cls": modules.RealAgnosticAttResidualInteractionBlock},
    "tanh": {"gate": torch.tanh},
    "pseudo_vectors": {"hidden_irreps": "8x0e+8x1o+8x1e"},
    "last_readout": {"use_last_readout_only": True},
}


def build(shift=-0.3, **changes):
    options = {
        "r_max": 4.0,
        "num_bessel": 8,
        "num_polynomial_cutoff": 5,
        "max_ell": 3,
        "interaction_cls_first": PLAIN,
        "interaction_cls": RESIDUAL,
        "num_interactions": 2,
        "hidden_irreps": "8x0e+8x1o",
        "MLP_irreps": o3.Irreps("16x0e"),
        "avg_num_neighbors": np.float64(11.3),
        "atomic_numbers": [1, 6, 8],
        "correlation": 3,
        "gate": torch.nn.functional.silu,
        "heads": ["Default"],
        **changes,
    }
    heads, count = len(options["heads"]), len(options["atomic_numbers"])
    options["hidden_irreps"] = o3.Irreps(options["hidden_irreps"])
    options |= {"num_elements": count, "atomic_energies": torch.randn(heads, count).numpy()}
    if shift is None:
        return modules.MACE(**options)
    scales = [0.8 + head for head in range(heads)]
    return modules.ScaleShiftMACE(scales, [shift * scale for scale in scales], **options)


def e3nn_gate(layout, **arguments):
    return nn.Gate(**arguments)


def inputs(model, atoms, head):
    table = tools.AtomicNumberTable(model.atomic_numbers.tolist())
    config = data.config_from_atoms(atoms, head_name=head)
    graph = data.AtomicData.from_config(config, table, float(model.r_max), heads=model.heads)
    return next(iter(tools.torch_geometric.dataloader.DataLoader([graph]))).to_dict()


def train_briefly(model, atoms):
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    for head in model.heads * 3:
        optimizer.zero_grad()
        forces = model(inputs(model, atoms, head), training=True)["forces"]
        (forces - torch.tensor(atoms.arrays["REF_forces"])).square().sum().backward()
        optimizer.step()


def predictions(model, frames):
    def predict(atoms, head):
        results = model(inputs(model, atoms, head), compute_stress=True)
        return {name: results[name].squeeze().tolist() for name in ("energy", "forces", "stress")}

    return {head: [predict(atoms, head) for atoms in frames] for head in model.heads}


def main(source, folder):
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    frames, folder, results = ase.io.read(source, ":"), Path(folder), {}
    command = "-m mace.cli.run_train --name trained --E0s average --r_max 4 --num_channels 8 "
    command += "--max_L 1 --max_num_epochs 2 --batch_size 1 --plot False"
    files = ["--train_file", source, "--valid_file", source]
    subprocess.run([sys.executable, *command.split(), *files], cwd=folder, check=True)
    results["trained"] = predictions(
        torch.load(folder / "trained.model", weights_only=False), frames
    )
    for name, changes in SUPPORTED.items():
        # Earlier releases have e3nn's gate in that place.
        gate = e3nn_gate if name == "gated_by_e3nn" else modules.blocks.GatedEquivariantBlock
        with mock.patch.object(modules.blocks, "GatedEquivariantBlock", gate):
            model = build(**changes)
        train_briefly(model, frames[0])
        torch.save(model, folder / f"{name}.model")
        results[name] = predictions(model, frames)
    torch.save(model.float(), folder / "single_precision.model")
    for name, changes in UNSUPPORTED.items():
        torch.save(build(**{"max_ell": 1, "correlation": 1, **changes}), folder / f"{name}.model")
    (folder / "predictions.json").write_text(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
