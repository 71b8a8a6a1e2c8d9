"""Trains default models on five systems, and tries them far from their frames.

It prints the rows behind docs/accuracy.md#away-from-the-frames, in about two core-hours. Finished
models and rows are kept in the output folder, so it can be stopped and started again.
"""

import argparse
import json
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torchmlip
from ase import Atoms, units
from ase.build import bulk
from torchmlip.deployment.kept_frame import read_kept_frame
from torchmlip.deployment.model import Model
from torchmlip.fitness.check import enlarged
from torchmlip.fitness.dynamics import check_recoil
from torchmlip.fitness.integration import Run, default_timestep, trajectory
from torchmlip.fitness.scans import check_scans
from workloads import DATA

FRAMES = {
    "Cu": "mlearn-cu/train.xyz",
    "Si": "mlearn-si/train.xyz",
    "water": "water/train.xyz",
    "LiPS": "lips/lips.xyz",
    "acac": "acac/train_300K.xyz",
}
SEEDS = {"pace": 3, "ictp": 1, "mace": 1, "nequip": 1, "leignn": 1, "gemnet": 1, "mabnet": 1}
VAPOUR_KELVIN, VAPOUR_SPACING, VAPOUR_STEPS, WINDOW = 6000.0, 4.0, 2000, 40


class Liquid(NamedTuple):
    crystal: Atoms
    melting_kelvin: float
    kelvin: float
    density: float  # g/cm³, measured at `kelvin` (Assael et al., 2010 and 2012)


LIQUIDS = {
    "Cu": Liquid(bulk("Cu", a=3.75, cubic=True).repeat(2), 2600, 1600, 7.80),
    "Si": Liquid(bulk("Si", a=5.35, cubic=True).repeat(2), 3500, 1800, 2.52),
}


def liquid_density(model: Model, liquid: Liquid) -> float:
    """In g/cm³: 2 ps of melting, then the mean of the last 2.4 of 4 ps at zero pressure."""
    atoms = liquid.crystal.copy()
    for _ in trajectory(model, atoms, Run(liquid.melting_kelvin, 4.0, 500, np.inf), True):
        pass
    states = trajectory(model, atoms, Run(liquid.kelvin, 4.0, 1000, np.inf), True, True)
    volumes = [atoms.get_volume() for _ in states]
    return float(atoms.get_masses().sum() / units.mol * 1e24 / np.mean(volumes[400:]))


def vapour_jump(model: Model, structure: Atoms) -> float:
    """In eV: the most that the total energy of 27 hot atoms moves between two windows of steps."""
    gas = bulk("H", "sc", a=VAPOUR_SPACING).repeat(3)
    gas.numbers = np.random.default_rng(0).choice(structure.numbers, len(gas))
    run = Run(VAPOUR_KELVIN, default_timestep(gas) / 2, VAPOUR_STEPS, np.inf)
    totals = len(gas) * np.sum(list(trajectory(model, gas, run)), axis=1)
    return float(np.abs(np.diff(np.median(totals.reshape(-1, WINDOW), axis=1))).max())


def row(architecture: str, system: str, seed: int, options: argparse.Namespace) -> list[str]:
    folder = options.output / f"{architecture}-{options.preset}-{system}-{seed}"
    if (folder / "row.json").exists():
        return json.loads((folder / "row.json").read_text())
    if not (folder / "report.html").exists():
        config = {
            "data": {"train": DATA / FRAMES[system]},
            "model": {"architecture": architecture, "preset": options.preset},
            "training": {"max_minutes": options.minutes, "seed": seed},
            "output": folder,
        }
        torchmlip.train(config, overwrite=True)
    model, structure = torchmlip.load(folder / "model.pt"), read_kept_frame(folder / "model.pt")
    scans = check_scans(model, structure, model.metadata["elements"])
    small = LIQUIDS[system].crystal if system in LIQUIDS else enlarged(structure)
    recoil = check_recoil(model, small, np.inf)
    changes = (recoil.curves or {"total": (None, np.array([np.nan]))})["total"][1]
    cells = [architecture, system, str(seed), *(verdict.status for verdict in scans)]
    cells += [f"{abs(np.median(changes[-150:])):.3f}", f"{vapour_jump(model, structure):.3f}", ""]
    if liquid := LIQUIDS.get(system):
        density = liquid_density(model, liquid)
        cells[-1] = f"{density:.2f} ({density / liquid.density - 1:+.0%})"
    cells.append(" ".join(x.summary for x in (*scans, recoil) if x.status != "pass"))
    (folder / "row.json").write_text(json.dumps(cells))
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--architectures", nargs="+", default=list(SEEDS), choices=SEEDS)
    parser.add_argument("--systems", nargs="+", default=list(FRAMES), choices=FRAMES)
    parser.add_argument("--preset", default="small")
    parser.add_argument("--minutes", type=float, default=1.0, help="of each training")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--output", type=Path, default=Path("runs/behaviour"))
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    titles = ["Model", "System", "Seed", "Dimers", "Volume", "Dissociation", "Recoil, eV"]
    titles += ["Vapour, eV", "Liquid, g/cm³", "Findings"]
    print(f"| {' | '.join(titles)} |", "|---" * len(titles) + "|", sep="\n")
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        rows = [
            pool.submit(row, name, system, seed, options)
            for name in options.architectures
            for system in options.systems
            for seed in range(SEEDS[name])
        ]
        for future in rows:
            print(f"| {' | '.join(future.result())} |", flush=True)


if __name__ == "__main__":
    main()
