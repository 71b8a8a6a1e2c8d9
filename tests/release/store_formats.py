"""Stores what this release writes, for later ones to open: `python store_formats.py`.

Run it for each new format version or architecture. It adds what is missing and replaces nothing.
Use an installed wheel, since model files record where their sources were.
"""

import contextlib
import json
import shutil
import sys
from pathlib import Path

import ase.io
import torchmlip
from ase.build import bulk
from torchmlip.deployment.metadata import FORMAT_VERSION
from torchmlip.learning.journal import JOURNAL_VERSION
from torchmlip.learning.loop import learn

sys.path.insert(0, str(Path(__file__).absolute().parents[1]))
from support.structures import labelled_alloys, labelled_clusters

SMALL = {"channels": 4, "n_radial": 4}
TENSORS = {**SMALL, "l_max": 2, "hidden_l": 1}
GEMNET = {"architecture": "gemnet", **SMALL, "layers": 1, "l_max": 2, "basis_channels": 2}
# Adam and a time limit keep the checkpoint of a model with wide radial networks small.
LEAN = {"optimizer": "adam", "max_minutes": 10}
# One of each architecture, and three that run parts which those leave out.
CASES = {
    "pace": ({"architecture": "pace", **TENSORS}, LEAN),
    "ictp": ({"architecture": "ictp", **TENSORS}, LEAN),
    "ictp-unfused": ({"architecture": "ictp", **TENSORS, "layers": 1, "coupled": True}, LEAN),
    "mace": ({"architecture": "mace", **TENSORS, "radial_widths": [8]}, {}),
    "leignn": ({"architecture": "leignn", **SMALL, "layers": 2}, {}),
    "leignn-molecules": ({"architecture": "leignn", **SMALL, "layers": 1}, LEAN),
    "gemnet": (GEMNET, LEAN),
    "gemnet-q": ({**GEMNET, "variant": "Q", "quadruplet_channels": 2, "int_cutoff": 3.0}, LEAN),
    "mabnet": ({"architecture": "mabnet", **SMALL}, LEAN),
}
# The first files of format 2 have no plan. These have one.
PLANNED = ("pace", "ictp", "mace", "leignn", "leignn-molecules", "gemnet", "mabnet")
CASES |= {f"{name}-plan": CASES[name] for name in PLANNED}
FOUNDATION = {"first_interaction": "density", "distance_transform": "agnesi"}
CASES["mace-densities-plan"] = ({**CASES["mace"][0], **FOUNDATION}, LEAN)
CASES["ictp-deep-plan"] = ({**CASES["ictp-unfused"][0], "layers": 3}, LEAN)
PAPER = {"forces": "direct", "update": "painn", "max_neighbors": 8}
CASES["leignn-direct-plan"] = ({**CASES["leignn"][0], **PAPER}, {**LEAN, "short_range": "wall"})
# Fitted factors would make so narrow a model magnify its rounding.
CASES["gemnet-q-plan"] = ({**CASES["gemnet-q"][0], "scaling": "none"}, LEAN)
CASES["gemnet-direct-plan"] = ({**GEMNET, "variant": "dT", "coupled": True}, LEAN)
NEQUIP = {"architecture": "nequip", "channels": [4, 2], "n_radial": 4, "radial_widths": [8]}
CASES["nequip-plan"] = ({**NEQUIP, "pseudo_tensors": True, "layers": 5}, LEAN)
SEVENNET = {"parity": False, "envelope": "xplor", "bias": True}
CASES["nequip-sevennet-plan"] = ({**NEQUIP, **SEVENNET}, LEAN)
GATED = {"first_interaction": "nonlinear", "second_interaction": "nonlinear", "layers": 3}
NARROW = {"l_max": 1, "edge_channels": 2, "agnostic_product": True}
CASES["mace-gated-plan"] = ({**CASES["mace"][0], **GATED, **NARROW}, LEAN)
CASES["leignn-extrapolation-plan"] = (CASES["leignn"][0], LEAN)
CASES["mace-tiny-plan"] = ({"architecture": "mace", "preset": "tiny", "radial_widths": [8]}, LEAN)


def store(name, model, training, probe):
    result = torchmlip.train(
        {
            "data": {"train": "emt_clusters.xyz" if "molecules" in name else "emt_frames.xyz"},
            "model": {"cutoff": 3.5, **model},
            "training": {"epochs": 2, "warmup_steps": 0, **training},
            "output": name,
        }
    )
    result.report.unlink()
    (result.folder / "metrics.csv").unlink()
    predicted = torchmlip.load(result.model).predict(probe, extrapolation=True)
    kept = predicted.keys() & {"energies", "forces", "stress", "extrapolation"}
    outputs = {key: predicted[key].tolist() for key in sorted(kept)}
    (result.folder / "outputs.json").write_text(json.dumps(outputs) + "\n")


def store_learning(folder):
    """Only what a run of `mlip learn` needs to go on."""
    folder.mkdir()
    with contextlib.chdir(folder):
        ase.io.write("start.xyz", bulk("Cu"))
        settings = {"structures": "start.xyz", "calculator": "ase.calculators.emt:EMT"}
        settings |= {"max_labels": 8, "rounds": 1, "steps": 40, "min_atoms": 4}
        model, training = CASES["leignn-molecules"][0], {**LEAN, "epochs": 20}
        learn({"learn": settings, "model": model, "training": training, "output": "run"}, False)
    for pattern in ("round-00", "*.calculations"):
        shutil.rmtree(next(folder.rglob(pattern)))
    for name in ("report.html", "checkpoint.pt", "*.log", "*.csv", "run/model.pt"):
        for path in list(folder.rglob(name)):
            path.unlink()


def main():
    if not (learned := Path(__file__).absolute().with_name(f"learning_{JOURNAL_VERSION}")).exists():
        store_learning(learned)
    folder = Path(__file__).absolute().with_name(f"format_{FORMAT_VERSION}")
    folder.mkdir(exist_ok=True)
    with contextlib.chdir(folder):
        if not Path("probe.xyz").exists():
            *frames, probe = labelled_alloys(9)
            ase.io.write("emt_frames.xyz", frames)
            probe.calc = None
            # Closer and denser than the frames, so that the short-range form is in use.
            probe.positions[1] = probe.positions[0] + [1.0, 1.1, 0.5]
            ase.io.write("probe.xyz", probe)
        if not Path("emt_clusters.xyz").exists():
            *frames, probe = labelled_clusters(9)
            ase.io.write("emt_clusters.xyz", frames)
            probe.calc = None
            probe.positions *= 1.15  # so that some atoms have lost a part of their mean binding
            probe.center(vacuum=4.0)
            probe.pbc = True
            ase.io.write("molecules_probe.xyz", probe)
        for name, (model, training) in CASES.items():
            if not Path(name).exists():
                probe = ase.io.read("molecules_probe.xyz" if "molecules" in name else "probe.xyz")
                store(name, model, training, probe)


if __name__ == "__main__":
    main()
