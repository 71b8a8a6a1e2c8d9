"""How well `extrapolation` ranks the force errors, beside a committee, and what it costs.

It trains eight models for a minute each, and keeps them. The times need a quiet machine.
"""

import argparse
import logging
from pathlib import Path

import ase.io
import numpy as np
import torchmlip
from ase import Atoms
from scipy.stats import spearmanr
from speed import in_turns, lammps_timer
from torchmlip.ase import MLIPCalculator
from torchmlip.fitness.scans import scaled
from trainings import print_table, train_on_one_core
from workloads import DATA, HERE, small_model, structure
from workloads import FOLDER as SCRATCH

FOLDER = HERE.parent / "runs/extrapolation"
HOT = 1.3  # eV/Å; the RMS force of copper is below 1.2 up to 1000 K, and above 1.5 at 3000 K
MEMBERS, ROUNDS = 4, 7
STEPS = {"PACE": 100, "ICTP": 100, "LEIGNN": 200, "GemNet-T": 40, "MABNet": 40}


def copper() -> tuple[Path, list[Atoms]]:
    frames = ase.io.read(DATA / "mlearn-cu/train.xyz", ":")
    is_hot = [np.sqrt(np.mean(x.get_forces() ** 2)) > HOT for x in frames]
    ase.io.write(
        cool := FOLDER / "copper.xyz", [x for x, hot in zip(frames, is_hot, strict=True) if not hot]
    )
    return cool, [x for x, hot in zip(frames, is_hot, strict=True) if hot]


def acetylacetone() -> tuple[Path, list[Atoms]]:
    return DATA / "acac/train_300K.xyz", ase.io.read(DATA / "acac/test_MD_600K.xyz", ":")


def committee(name: str, frames: Path) -> list[Path]:
    if not (FOLDER / name / "finished").exists():
        training = {"max_minutes": 1, "committee": MEMBERS}
        train_on_one_core(
            {"data": {"train": frames}, "training": training, "output": FOLDER / name}
        )
    return sorted((FOLDER / name).glob("member-*/model.pt"))


SETS = {"Acetylacetone at 600 K": acetylacetone, "Copper at 3,000 K": copper}


def measures(files: list[Path], frames: list[Atoms]) -> dict[str, list[np.ndarray]]:
    """By frame and atom. The errors and the extrapolation are of the first member."""
    first, together = torchmlip.load(files[0]), MLIPCalculator(files)
    found = first.predict(frames, extrapolation=True)
    return {
        "forces": [x["forces"] for x in found],
        "extrapolation": [x["extrapolation"] for x in found],
        "committee": [together.get_property("force_deviation", x) for x in frames],
    }


def ranks() -> None:
    rows = [["Spearman's ρ with the force error: atoms; frames", "`extrapolation`", "Committee"]]
    odd = [["Median: `extrapolation`; committee, eV/Å", "Training", "Lone", "Vapour", "Crushed"]]
    for title, make in SETS.items():
        training, frames = make()
        files = committee(make.__name__, training)
        found = measures(files, frames)
        pairs = zip(found.pop("forces"), frames, strict=True)
        errors = [np.linalg.norm(forces - atoms.get_forces(), axis=1) for forces, atoms in pairs]
        rows.append([title])
        for values in found.values():
            by_atom = spearmanr(np.concatenate(values), np.concatenate(errors)).statistic
            by_frame = spearmanr([x.max() for x in values], [x.max() for x in errors]).statistic
            rows[-1].append(f"{by_atom:.2f}; {by_frame:.2f}")
        usual = ase.io.read(training, 0)
        lone = Atoms(usual.numbers[:1])
        _, *both = measures(files, [usual, lone, scaled(usual, 1.6), scaled(usual, 0.8)]).values()
        cells = (f"{np.median(a):.1f}; {np.median(b):.3f}" for a, b in zip(*both, strict=True))
        odd.append([make.__name__, *cells])
    print_table(rows)
    print_table(odd)


def cost() -> None:
    """In LAMMPS, on 216 atoms of silicon."""
    rows = [["Model", "µs per atom-step", "With `extrapolation`, the median of the ratios"]]
    for name, steps in STEPS.items():
        model, atoms = small_model("silicon", name), structure("silicon")
        fixes = {"plain": "", "asked": "fix far all pair 1 mlip extrapolation 0"}
        timers = {k: lammps_timer(model, atoms, steps, commands=x) for k, x in fixes.items()}
        times = in_turns(timers, ROUNDS, 1e-6 * len(atoms))
        ratio = np.median(np.divide(times["asked"], times["plain"]))
        rows.append([name, f"{np.median(times['plain']):.1f}", f"{ratio - 1:+.1%}"])
    print_table(rows)


def main() -> None:
    parts = {"ranks": ranks, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    logging.getLogger("torchmlip").setLevel(logging.ERROR)  # it extrapolates on purpose
    for folder in (FOLDER, SCRATCH):
        folder.mkdir(parents=True, exist_ok=True)
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    main()
