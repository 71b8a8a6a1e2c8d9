"""What a release stored opens, whole, in every later one. Never change the stored folders."""

import csv
import json
import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
import torchmlip
import yaml
from support.commands import json_of
from support.engines import lammps_results, openmm_results, pair_lines, topology_of
from support.training import make_trainer, train
from torchmlip.deployment import torchscript
from torchmlip.deployment.metadata import FORMAT_VERSION, read_metadata
from torchmlip.deployment.trained import read_checkpoint
from torchmlip.learning.journal import JOURNAL_VERSION
from torchmlip.models.registry import ARCHITECTURES
from torchmlip.training.config import CONFIG_VERSION, resolve_config
from torchmlip.training.folder import restore
from torchmlip.training.yaml_files import read_config

HERE = Path(__file__).parent
RUNS = sorted(path.parent for path in HERE.glob("format_*/*/model.pt"))


@pytest.fixture(params=RUNS, ids=lambda run: f"{run.parent.name}-{run.name}")
def run(request):
    return request.param


@pytest.fixture
def copy(run, tmp_path, monkeypatch):
    """Of the run and its frames, in the current folder."""
    for frames in run.parent.glob("emt_*.xyz"):
        shutil.copy(frames, tmp_path)
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(run, tmp_path / run.name)


def probe_of(run):
    return ase.io.read(
        run.parent / ("molecules_probe.xyz" if "molecules" in run.name else "probe.xyz")
    )


def assert_stored_outputs(run, found):
    stored = {key: np.array(x) for key, x in json.loads((run / "outputs.json").read_text()).items()}
    assert_same_outputs(found, stored | {"energy": stored["energies"].sum()})


def assert_same_outputs(found, stored):
    """To the rounding of float32."""
    assert "forces" in found
    for key in found.keys() & stored.keys():
        np.testing.assert_allclose(found[key], stored[key], rtol=2e-5, atol=2e-5, err_msg=key)


def assert_holds(found, stored, place="the file"):
    """A later release may add keys."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_holds(found[key], value, key)
    elif isinstance(stored, list | tuple):
        for own, value in zip(found, stored, strict=True):
            assert_holds(own, value, place)
    elif isinstance(stored, torch.Tensor):
        assert torch.equal(found, stored), place
    else:
        assert found == stored, place


def test_the_current_format_is_stored_for_every_architecture():
    current = [run for run in RUNS if run.parent.name == f"format_{FORMAT_VERSION}"]
    architectures = {read_metadata(run / "model.pt")["architecture"] for run in current}
    assert architectures == ARCHITECTURES.keys() - {"contract"}
    assert CONFIG_VERSION in {read_config(run / "config.yaml")["format_version"] for run in RUNS}


def test_the_model_file_runs_in_python(run, instruction_set):
    assert_stored_outputs(run, torchmlip.load(run / "model.pt").predict(probe_of(run)))


def test_a_stored_extrapolation_is_repeated():
    run = HERE / "format_2/leignn-extrapolation-plan"
    found = torchmlip.load(run / "model.pt").predict(probe_of(run), extrapolation=True)
    stored = json.loads((run / "outputs.json").read_text())
    np.testing.assert_allclose(found["extrapolation"], stored["extrapolation"], rtol=1e-3)


def test_the_model_file_runs_in_torchscript(run):
    module = torchmlip.load(run / "model.pt").module
    assert_stored_outputs(run, torchscript.predict(module, probe_of(run), False, "cpu"))


def test_the_model_file_runs_in_openmm(run):
    topology = topology_of(probe_of(run))
    from torchmlip.openmm import create_system

    assert_stored_outputs(
        run, openmm_results(create_system(run / "model.pt", topology), probe_of(run))
    )


def in_lammps(folder, runs, settings=""):
    types = ["Au", "Cu"]
    jobs = [(probe_of(run), types, pair_lines(run / "model.pt", types, settings)) for run in runs]
    return zip(runs, lammps_results(folder, jobs, 2, stress=False), strict=True)


def test_the_model_files_run_in_lammps_on_two_ranks(tmp_path):
    for run, found in in_lammps(tmp_path, RUNS):
        assert_stored_outputs(run, found)


def test_the_layers_beside_a_plan_run_too(tmp_path):
    """They round otherwise than the engine, in proportion to the largest force."""
    planned = [run for run in RUNS if run.name.endswith("-plan")]
    for run, found in in_lammps(tmp_path, planned, "runner torchscript"):
        stored = np.array(json.loads((run / "outputs.json").read_text())["forces"])
        np.testing.assert_allclose(found["forces"], stored, atol=1e-5 * np.abs(stored).max())


@pytest.mark.parametrize("source", ["model.pt", "checkpoint.pt"])
def test_the_weights_export_again(run, source, tmp_path):
    # This sample's stored forces are 1.1 tolerances from what its own file gives in float64.
    # Only the same order of sums repeats them, so the engine is compared with that file in float64.
    dtype = "float64" if run == HERE / "format_2/gemnet-q" else None
    metadata = torchmlip.deploy(run / source, tmp_path / "new.pt", dtype=dtype)
    assert metadata["format_version"] == FORMAT_VERSION
    assert metadata["plan"]
    found = torchmlip.load(tmp_path / "new.pt").predict(probe_of(run))
    if dtype:
        module = torchmlip.load(run / "model.pt").module.double()
        assert_same_outputs(found, torchscript.predict(module, probe_of(run), True, "cpu"))
    else:
        assert_stored_outputs(run, found)


def test_the_configuration_keeps_its_meaning(run):
    stored = yaml.safe_load((run / "config.yaml").read_text())
    del stored["format_version"]
    options = ARCHITECTURES[stored["model"]["architecture"]].options
    stored["model"] = {options.aliases.get(key, key): x for key, x in stored["model"].items()}
    assert_holds(resolve_config(read_config(run / "config.yaml")).as_dict(), stored)


def test_the_checkpoint_restores_the_whole_trainer(copy):
    trainer = make_trainer(read_config(copy / "config.yaml"))
    restore(trainer, read_checkpoint(copy / "checkpoint.pt"))
    stored = torch.load(copy / "checkpoint.pt", weights_only=True)["trainer"]
    assert stored["optimizer"]["state"]
    for group in stored["optimizer"]["param_groups"]:  # the rest is torch's, and varies with it
        for key in group.keys() - {"params", "lr"}:
            del group[key]
    assert_holds(trainer.state_dict(), stored)


@pytest.mark.extended
def test_the_run_resumes(copy):
    before = torch.load(copy / "checkpoint.pt", weights_only=True)["trainer"]["history"]
    config = read_config(copy / "config.yaml")
    assert train(config, "training.epochs=3", "training.max_minutes=10", resume=True).finished
    with (copy / "metrics.csv").open() as file:
        *earlier, last = (float(row["train_loss"]) for row in csv.DictReader(file))
    assert earlier == [row["train_loss"] for row in before]
    assert last < 1.5 * earlier[-1]


def test_a_run_resumes_with_its_own_defaults_from_a_configuration_without_a_version(
    tmp_path, monkeypatch
):
    run = HERE / "format_2/gemnet-q-plan"
    shutil.copytree(run, tmp_path / run.name)
    shutil.copy(run.parent / "emt_frames.xyz", tmp_path)
    monkeypatch.chdir(tmp_path)
    config = read_config(run / "config.yaml")
    del config["format_version"]
    stored = {key: config["training"].pop(key) for key in ("learning_rate", "weight_decay")}
    resumed = read_config(train(config, resume=True).folder / "config.yaml")
    assert_holds(resumed["training"], stored)


def test_a_finished_run_gains_extrapolation_without_training(tmp_path, monkeypatch):
    run = HERE / "format_1/pace"
    shutil.copytree(run, tmp_path / "pace")
    shutil.copy(run.parent / "emt_frames.xyz", tmp_path)
    monkeypatch.chdir(tmp_path)
    model = torchmlip.load(train(read_config("pace/config.yaml"), resume=True).model)
    assert_stored_outputs(run, found := model.predict(probe_of(run), extrapolation=True))
    assert found["extrapolation"].max() > 1


@pytest.mark.extended
@pytest.mark.parametrize("version", range(1, JOURNAL_VERSION + 1))
def test_a_run_of_mlip_learn_goes_on(version, tmp_path, monkeypatch):
    stored = HERE / f"learning_{version}"
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy"))
    found = json_of("learn run/config.yaml learn.max_labels=10 --resume")
    assert (found["labels"], len(found["rounds"])) == (10, 3)
    assert Path("run/frames.xyz").read_text().startswith((stored / "run/frames.xyz").read_text())
    before, after = (json.loads((x / "run/journal.json").read_text()) for x in (stored, Path()))
    assert_holds(after["rounds"][0], before["rounds"][0])
    before["config"]["learn"]["max_labels"] = 10
    del before["config"]["format_version"]
    assert_holds(after["config"], before["config"])
