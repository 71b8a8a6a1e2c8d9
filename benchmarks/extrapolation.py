"""How well `extrapolation` ranks the force errors, beside a committee, and what it costs.

It trains eight models for a minute each, and keeps them. The times need a quiet machine.
"""

from pathlib import Path

import ase.io
import numpy as np
from accuracy_runs import train_on_one_core
from ase import Atoms
from workloads import DATA, HERE

FOLDER = HERE.parent / "runs/extrapolation"
HOT = 1.3  # eV/Å; the RMS force of copper is below 1.2 up to 1000 K, and above 1.5 at 3000 K
MEMBERS = 4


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
