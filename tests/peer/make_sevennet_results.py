"""Record sevenn's predictions, of its published models and of a small one that it saves today.

It runs in the peer's own environment. Usage: python make_sevennet_results.py FRAMES.xyz FOLDER
"""

import json
import sys
from pathlib import Path

import ase.io
import sevenn
import torch
from sevenn._const import DEFAULT_E3_EQUIVARIANT_MODEL_CONFIG
from sevenn.calculator import SevenNetCalculator
from sevenn.model_build import build_E3_equivariant_model
from sevenn.util import chemical_species_preprocess

PUBLISHED = [("7net-0", None), ("7net-l3i5", None), ("7net-mf-0", "PBE"), ("7net-mf-0", "R2SCAN")]


def save_small_model(elements, path):
    """It has what the published ones leave out: a scale by element, and sorted radial outputs."""
    count = len(elements)
    config = {
        **DEFAULT_E3_EQUIVARIANT_MODEL_CONFIG,
        **chemical_species_preprocess(elements),
        "version": sevenn.__version__,
        "cutoff": 4.3,
        "cutoff_function": {"cutoff_function_name": "XPLOR", "cutoff_on": 3.47},
        "channel": 6,
        "lmax": 2,
        "is_parity": False,
        "self_connection_type": "linear",
        "weight_nn_hidden_neurons": [10],
        "conv_denominator": [3.0, 4.0, 5.0],
        "use_modality": True,
        "_number_of_modalities": 3,
        "_modal_map": {"low": 0, "middle": 1, "high": 2},
        "use_modal_node_embedding": True,
        "use_modal_self_inter_outro": True,
        "use_modal_output_block": True,
        "use_modal_wise_shift": False,
        "use_modal_wise_scale": False,
        "shift": torch.randn(count).tolist(),
        "scale": (0.5 + torch.rand(count)).tolist(),
    }
    weights = build_E3_equivariant_model(config).state_dict()
    torch.save({"model_state_dict": weights, "config": config, "epoch": 0}, path)


def predictions(model, fidelity, frames):
    calculator, found = SevenNetCalculator(model, device="cpu", modal=fidelity), []
    for atoms in frames:
        atoms.calc = calculator
        values = atoms.get_potential_energy(), atoms.get_forces(), atoms.get_stress(voigt=False)
        found.append([float(values[0]), values[1].tolist(), values[2].tolist()])
    return found


def main(source, folder):
    torch.manual_seed(0)
    frames, small = ase.io.read(source, ":"), Path(folder, "small.pth")
    save_small_model(sorted({name for atoms in frames for name in atoms.symbols}), small)
    results = {f"{name} {x}": predictions(name, x, frames) for name, x in PUBLISHED}
    results["small.pth middle"] = predictions(str(small), "middle", frames)
    Path(folder, "predictions.json").write_text(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
