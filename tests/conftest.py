import os
from pathlib import Path

import ase.io
import pytest
import torch
import torchmlip
from filelock import FileLock
from hypothesis import settings
from support import kernel_sets
from support.devices import DEVICE, send_operators_to_gpu
from support.models import DEFAULT_CASES, trained_model
from support.plans import with_random_ellipsoids
from support.programs import REPOSITORY
from support.structures import ELEMENTS, labelled_alloys
from torchmlip.deployment.build import export

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
os.environ["TORCHMLIP_CACHE"] = "off"  # the tests of the cache give it a folder of their own

# `make test` leaves out these, the physics suite's variants, and tests with the mark `extended`.
EXTENDED = (
    "engines/test_ase_workflows.py",
    "engines/test_dispersion.py",
    "engines/test_lammps_commands.py",
    "engines/test_lammps_outputs.py",
    "gpu/",
    "learning/test_resuming_learn.py",
    "native/",
    "peer/",
    "test_examples.py",
    "test_openmm_examples.py",
    "training/test_close_contacts.py",
    "training/test_processes.py",
    "training/test_replay.py",
    "training/test_resuming.py",
)
LONGEST_FILES = (
    "test_on_stand_in.py",
    "test_sanitized.py",
    "test_same_everywhere.py",
    "test_examples.py",
)
QUICK_FOLDERS = ("data", "deployment", "ops", "plan")
OPERATORS = torch.ops.torchmlip
INSTRUCTION_SETS = ["avx512", "avx2", "baseline"]

if kernel_sets.REQUESTED:
    library, _, name = kernel_sets.REQUESTED.rpartition(":")
    kernel_sets.load(library)
    OPERATORS.use_instruction_set(name)
    INSTRUCTION_SETS = [name]
if DEVICE == "cuda":
    INSTRUCTION_SETS = [DEVICE]


def is_extended(item):
    case = getattr(item, "callspec", None) and item.callspec.params.get("case")
    is_variant = item.path.parent.name == "physics" and case not in (None, *DEFAULT_CASES)
    return is_variant or item.path.relative_to(REPOSITORY / "tests").as_posix().startswith(EXTENDED)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Starts the long files first, so that no worker is left alone with one at the end."""
    for item in filter(is_extended, items):
        item.add_marker(pytest.mark.extended)
    items.sort(key=lambda item: item.path.parent.name in QUICK_FOLDERS)
    items.sort(key=lambda item: item.path.name not in LONGEST_FILES)


@pytest.fixture(params=INSTRUCTION_SETS)
def instruction_set(request):
    if request.param == "cuda":
        yield
        return
    if request.param not in OPERATORS.available_instruction_sets():
        pytest.skip(f"this CPU has no {request.param}")
    before = OPERATORS.instruction_set()
    OPERATORS.use_instruction_set(request.param)
    yield
    OPERATORS.use_instruction_set(before)


@pytest.fixture(autouse=DEVICE == "cuda")
def operators_on_gpu(request, monkeypatch):
    if request.path.parent.name == "ops":
        send_operators_to_gpu(monkeypatch)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("TORCHMLIP_DATA", REPOSITORY / ".." / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the DFT data sets are not in {folder}; set TORCHMLIP_DATA")
    return folder.resolve()


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """For models that one worker makes for all. `make` names one for all of its runs of pytest."""
    base = tmp_path_factory.getbasetemp()
    own = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "models"
    folder = Path(os.environ.get("TORCHMLIP_TEST_MODELS", own))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@pytest.fixture(scope="session")
def model_file(shared_folder):
    """A function from a case of `support.models` to its model file."""

    def exported(case="pace", dtype="float64", portable=False):
        path = shared_folder / f"{case}-{dtype}-{portable}.pt"
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                export(with_random_ellipsoids(trained_model(case)), path, dtype, ELEMENTS, portable)
        return path

    return exported


@pytest.fixture(scope="session")
def alloy_frames(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "alloy.xyz"
    ase.io.write(path, labelled_alloys(20))
    return path


@pytest.fixture(scope="session")
def silicon_models(real_data, shared_folder):
    """Two small models, good enough for a crystal."""
    folder = shared_folder / "silicon"
    folder.mkdir(exist_ok=True)
    config = {"data": {"train": folder / "frames.xyz"}, "model": {"channels": 16, "cutoff": 4.0}}
    models = [folder / str(seed) / "model.pt" for seed in range(2)]
    with FileLock(folder / "lock"):
        if not models[-1].exists():
            frames = ase.io.read(real_data / "mlearn-si/train.xyz", "::2")
            ase.io.write(folder / "frames.xyz", frames)
            for seed, model in enumerate(models):
                training = {"epochs": 12, "batch_size": 2, "seed": seed}
                torchmlip.train(config | {"training": training, "output": model.parent})
    return models


@pytest.fixture
def tiny_config(alloy_frames, tmp_path):
    return {
        "data": {"train": str(alloy_frames)},
        "model": {"channels": 8, "cutoff": 4.0, "l_max": 2},
        "training": {"epochs": 2},
        "output": str(tmp_path / "run"),
    }
