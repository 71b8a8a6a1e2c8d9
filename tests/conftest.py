import functools
import os
from pathlib import Path

import ase.io
import pytest
import torchmlip
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from hypothesis import settings
from support.models import trained_model
from support.programs import REPOSITORY
from support.structures import ELEMENTS
from torchmlip.deployment.build import export

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

LONGEST_FILES = ("test_sanitized.py", "test_same_everywhere.py", "test_invariants.py")


def pytest_collection_modifyitems(items):
    """Starts the long files first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.name not in LONGEST_FILES)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("TORCHMLIP_DATA", REPOSITORY / ".." / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the DFT data sets are not in {folder}; set TORCHMLIP_DATA")
    return folder.resolve()


@pytest.fixture(scope="session")
def model_file(tmp_path_factory):
    """A function from a case of `support.models` to its model file."""
    folder = tmp_path_factory.mktemp("models")

    @functools.cache
    def exported(case="pace", dtype="float64", portable=False):
        path = folder / f"{case}-{dtype}-{portable}.pt"
        export(trained_model(case), path, dtype, ELEMENTS, portable)
        return path

    return exported


@pytest.fixture(scope="session")
def alloy_frames(tmp_path_factory):
    """A file of 20 small Cu-Au cells, labelled by ASE's effective-medium theory."""
    frames = []
    for seed in range(20):
        atoms = bulk("Cu", a=3.65 + 0.015 * (seed * 7 % 20), cubic=True).repeat((2, 1, 1))
        atoms.symbols[: 1 + seed % 5] = "Au"
        atoms.rattle(0.1, seed=seed)
        atoms.calc = EMT()
        labels = (atoms.get_potential_energy(), atoms.get_forces(), atoms.get_stress())
        atoms.calc = SinglePointCalculator(
            atoms, energy=labels[0], forces=labels[1], stress=labels[2]
        )
        frames.append(atoms)
    path = tmp_path_factory.mktemp("data") / "alloy.xyz"
    ase.io.write(path, frames)
    return path


@pytest.fixture(scope="session")
def silicon_models(real_data, tmp_path_factory):
    """Two small models, good enough for a crystal."""
    folder = tmp_path_factory.mktemp("silicon")
    ase.io.write(folder / "frames.xyz", ase.io.read(real_data / "mlearn-si/train.xyz", "::2"))
    config = {"data": {"train": folder / "frames.xyz"}, "model": {"channels": 16, "cutoff": 4.0}}
    return [
        torchmlip.train(
            config
            | {"training": {"epochs": 6, "batch_size": 2, "seed": n}, "output": folder / str(n)}
        ).model
        for n in range(2)
    ]


@pytest.fixture
def tiny_config(alloy_frames, tmp_path):
    return {
        "data": {"train": str(alloy_frames)},
        "model": {"channels": 8, "cutoff": 4.0, "l_max": 2},
        "training": {"epochs": 2},
        "output": str(tmp_path / "run"),
    }
