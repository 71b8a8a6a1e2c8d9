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
from torchmlip.fitness import dynamics, scans
from torchmlip.fitness.check import check_fitness
from torchmlip.fitness.integration import Run
from torchmlip.fitness.verdict import is_fit


def failures(model, atoms, hot=1000, timestep=None, seconds=1000):
    verdicts = check_fitness(model, atoms, 300, hot, timestep, seconds)
    return {verdict.name: verdict.summary for verdict in verdicts if verdict.status == "fail"}


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr("torchmlip.fitness.check.MOST_STEPS", 300)
    monkeypatch.setattr("torchmlip.fitness.dynamics.FEWEST_STEPS", 300)


@pytest.fixture
def crystal(tmp_path):
    ase.io.write(tmp_path / "si.xyz", bulk("Si", a=5.45, cubic=True))
    return ase.io.read(tmp_path / "si.xyz")


def test_a_trained_model_passes_on_the_frame_that_it_keeps(silicon_models, tmp_path):
    command = ["mlip", "check", silicon_models[0], "--json"]
    report = json.loads(succeeded(run(*command, cwd=tmp_path)).stdout)
    statuses = {check["name"]: check["status"] for check in report["checks"]}
    assert report["fit"]
    assert {
        statuses[name] for name in ("symmetry", "gradients", "recoil", "drift", "heat", "npt")
    } == {"pass"}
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


def bump(centre, width, height):
    return lambda x: height * np.exp(-(((x - centre) / width) ** 2))


@pytest.mark.parametrize(
    ("change", "finding"),
    [
        (bump(1.7, 0.14, -100), "Si-Si has a hole at 1."),
        (bump(1.3, 0.06, -12), "Si-Si has a hole at 1.3"),
        (bump(1.4, 0.05, 1e9), "Si-Si has a spike"),
    ],
)
def test_a_hole_or_a_spike_fails_the_dimers(silicon_models, change, finding):
    def dig(atoms, results):
        return results | {"energy": results["energy"] + change(atoms.get_distance(0, 1))}

    verdict = scans.check_dimers(altered(silicon_models[0], dig), ["Si"])
    assert verdict.status == "fail"
    assert finding in verdict.summary


@pytest.mark.parametrize(
    ("change", "name", "finding"),
    [
        (bump(1.4, 0.05, -1.5), "volume", "wells at both"),
        (bump(0.6, 0.1, -1e4), "volume", "collapses"),
        (lambda scale: 3.7, "dissociation", "below its lone atoms"),
    ],
)
def test_a_wrong_binding_curve_fails(silicon_models, crystal, change, name, finding):
    def bend(atoms, results):
        added = len(atoms) * change(atoms.cell[0, 0] / 5.45) if atoms.pbc.all() else 0
        return results | {"energy": results["energy"] + added}

    verdicts = scans.check_scans(altered(silicon_models[0], bend), crystal, [])
    assert finding in {x.name: x.summary for x in verdicts if x.status == "fail"}[name]


def test_a_model_that_boils_fails_at_constant_pressure(silicon_models, crystal):
    def push(atoms, results):
        return results | {"stress": results["stress"] - 0.3 * np.eye(3)}

    verdict = dynamics.check_npt(altered(silicon_models[0], push), crystal, Run(300, 2, 300, 1e3))
    assert verdict.status == "fail"
    assert "boils" in verdict.summary


def test_a_core_that_feeds_a_collision_fails_the_recoil(silicon_models, crystal):
    def drag(atoms, results):
        close = atoms.get_all_distances(mic=True) + 9 * np.eye(len(atoms)) < 1.5
        return results | {"forces": results["forces"] + [1, 2, 3] * close.any(1)[:, None]}

    assert dynamics.check_recoil(altered(silicon_models[0], drag), crystal, 1e3).status == "fail"


def test_too_little_time_is_never_a_pass(silicon_models, crystal):
    verdicts = list(check_fitness(torchmlip.load(silicon_models[0]), crystal, 300, 600, None, 0))
    assert [verdict.status for verdict in verdicts[-4:]] == ["warn"] * 4
    assert is_fit(verdicts[:-4])
    assert not is_fit(verdicts)


def test_an_unknown_element_is_an_error(model_file, crystal, tmp_path):
    process = run("mlip", "check", model_file(), "si.xyz", cwd=tmp_path)
    assert process.stderr.startswith("Error: The model does not know Si")
