"""`mlip check` passes a sound model, and each check fails on a model with that fault."""

import json

import ase.io
import numpy as np
import pytest
import torchmlip
from ase.build import bulk
from support.models import randomised
from support.programs import run, succeeded
from support.structures import ELEMENTS, ethanol
from torchmlip.deployment.build import export
from torchmlip.fitness.check import check_fitness


def failures(model, atoms, hot=1000, timestep=None, seconds=1000):
    verdicts = check_fitness(model, atoms, 300, hot, timestep, seconds)
    return {verdict.name: verdict.summary for verdict in verdicts if verdict.status == "fail"}


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr("torchmlip.fitness.check.MOST_STEPS", 300)


@pytest.fixture
def crystal(tmp_path):
    ase.io.write(tmp_path / "si.xyz", bulk("Si", a=5.45, cubic=True))
    return ase.io.read(tmp_path / "si.xyz")


def test_a_trained_model_passes(silicon_models, crystal, tmp_path):
    command = ["mlip", "check", silicon_models[0], "si.xyz", "--json", "--hot", 600]
    report = json.loads(succeeded(run(*command, cwd=tmp_path)).stdout)
    statuses = {check["name"]: check["status"] for check in report["checks"]}
    assert report["fit"]
    assert {statuses[name] for name in ("symmetry", "gradients", "drift", "heat")} == {"pass"}
    assert (tmp_path / report["plot"]).read_bytes().startswith(b"\x89PNG")


def test_direct_forces_fail_and_set_the_exit_status(model_file, tmp_path):
    ase.io.write(tmp_path / "a.xyz", ethanol())
    process = run(
        "mlip", "check", model_file("leignn-direct"), "a.xyz", "--seconds", 4, cwd=tmp_path
    )
    assert process.returncode == 1
    for line in ("fail  options", "pass  symmetry", "fail  gradients", "Not fit for dynamics"):
        assert line in process.stdout


def test_a_model_without_a_core_or_a_smooth_end_fails(tmp_path):
    options = {"channels": 8, "zbl": False, "booster": "none", "pair_envelope": False}
    export(randomised(options), tmp_path / "m.pt", "float64", ELEMENTS)
    found = failures(torchmlip.load(tmp_path / "m.pt"), ethanol())
    assert "no repulsive core" in found["dimers"] or "hole" in found["dimers"]
    assert "at the cutoff" in found["dimers"]
    assert "heat" in found


def test_a_long_time_step_fails_the_drift(silicon_models, crystal):
    assert "drift" in failures(torchmlip.load(silicon_models[0]), crystal, timestep=30)


def altered(path, alter):
    model = torchmlip.load(path)
    predict = model.predict
    model.predict = lambda atoms, stress=True: alter(atoms, predict(atoms, stress))
    return model


def test_a_preferred_direction_fails_the_symmetry(silicon_models, crystal):
    def pull(atoms, results):
        return results | {"forces": results["forces"] + [0.01, 0, 0]}

    assert "symmetry" in failures(altered(silicon_models[0], pull), crystal)


def test_a_hole_within_reach_fails_the_dimers(silicon_models, crystal):
    def dig(atoms, results):
        depth = 100 * np.exp(-((atoms.get_distance(0, 1) - 1.7) ** 2) / 0.02) * (len(atoms) == 2)
        return results | {"energy": results["energy"] - depth}

    found = failures(altered(silicon_models[0], dig), crystal)
    assert "Si-Si has a hole at 1." in found["dimers"]


def test_too_little_time_gives_no_verdict(silicon_models, crystal):
    *_, drift, heat = check_fitness(torchmlip.load(silicon_models[0]), crystal, 300, 600, None, 0)
    assert [drift.status, heat.status] == ["warn", "warn"]


def test_an_unknown_element_is_an_error(model_file, crystal, tmp_path):
    process = run("mlip", "check", model_file(), "si.xyz", cwd=tmp_path)
    assert process.stderr.startswith("Error: The model does not know Si")
