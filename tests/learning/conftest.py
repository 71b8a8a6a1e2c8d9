from pathlib import Path

import ase.io
import numpy as np
import pytest
import torchmlip
from ase.calculators.emt import EMT
from filelock import FileLock
from support.structures import pure_frames
from torchmlip.fitness.scans import scaled


def crystals(element):
    frames = [
        scaled(atoms, factor)
        for atoms, factor in zip(pure_frames(element, 40), np.linspace(0.97, 1.02, 40), strict=True)
    ]
    for atoms in frames:
        atoms.calc = EMT()
        atoms.get_stress()
    return frames


@pytest.fixture(scope="session")
def metals(shared_folder):
    """The run folder of a model of crystals of pure copper and of pure gold."""
    folder = shared_folder / "metals"
    with FileLock(folder.with_suffix(".lock")):
        if not (folder / "model.pt").exists():
            frames = folder.with_suffix(".xyz")
            ase.io.write(frames, crystals("Cu") + crystals("Au"))
            model = {"channels": 8, "cutoff": 4.5, "l_max": 2}
            data = {"train": frames, "valid": 0}
            torchmlip.train(
                {"data": data, "model": model, "training": {"epochs": 8}, "output": folder}
            )
    return folder


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A working folder with a user's module of calculators."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").symlink_to(Path(__file__).with_name("own_calculators.py"))
    return tmp_path
