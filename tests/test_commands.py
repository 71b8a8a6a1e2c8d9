"""The installed commands, end to end."""

import json
import sys

import ase.io
import numpy as np
import pytest
from support.programs import run, succeeded
from torchmlip.ase import MLIPCalculator
from torchmlip.cli import deploy, mlip
from typer.testing import CliRunner


@pytest.fixture(scope="module")
def job(alloy_frames, tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    (folder / "job.yaml").write_text("model:\n  channels: 8\ntraining:\n  learning_rate: 1e-2\n")
    process = run(
        "mlip", "train", "job.yaml", f"data.train={alloy_frames}", "training.epochs=2", cwd=folder
    )
    return folder / "runs/pace", succeeded(process)


def test_train_separates_results_from_logs(job):
    _, process = job
    assert "Model:  runs/pace/model.pt" in process.stdout
    assert "20 frames; energy on 20 (energy), forces on 20 (forces), stress on 20" in process.stderr
    assert "100%" in process.stderr
    assert "warn" not in process.stderr.lower()


def test_eval_reports_the_errors_of_its_predictions(job, alloy_frames, tmp_path):
    model, output, report = job[0] / "model.pt", tmp_path / "out.xyz", tmp_path / "out.html"
    process = run(
        "mlip", "eval", model, alloy_frames, "--json", "--output", output, "--report", report
    )
    metrics = json.loads(succeeded(process).stdout)
    labelled, predicted = ase.io.read(alloy_frames, ":"), ase.io.read(output, ":")
    getters = {"energy": "get_potential_energy", "force": "get_forces", "stress": "get_stress"}
    errors = {
        name: np.array(
            [
                getattr(p, getter)() - getattr(a, getter)()
                for a, p in zip(labelled, predicted, strict=True)
            ]
        )
        for name, getter in getters.items()
    }
    errors["energy_per_atom"] = errors["energy"] / 8
    expected = {f"{name}_mae": np.abs(error).mean() for name, error in errors.items()}
    expected |= {f"{name}_rmse": np.sqrt(np.square(error).mean()) for name, error in errors.items()}
    own, given = (np.concatenate([x.get_forces() for x in side]) for side in (predicted, labelled))
    lengths = np.linalg.norm(own, axis=1) * np.linalg.norm(given, axis=1)
    is_within = (np.abs(errors["energy"]) < 0.02) & (np.abs(errors["force"]).max((1, 2)) < 0.03)
    expected["force_cosine"] = ((own * given).sum(1) / lengths).mean()
    expected["within_thresholds"] = is_within.mean()
    assert metrics == pytest.approx({"frames": 20, **expected}, rel=1e-5)
    assert predicted[3].info["REF_energy"] == labelled[3].get_potential_energy()
    assert predicted[3].get_potential_energy() == pytest.approx(
        MLIPCalculator(model).get_potential_energy(labelled[3])
    )
    assert "<img" in report.read_text()


def test_build_and_info(job, tmp_path):
    path = tmp_path / "new" / "model.pt"
    options = ["--elements", "Au", "Cu", "--dtype", "float64", "--portable"]
    built = succeeded(run("mlip-deploy", "build", job[0], "-o", path, *options))
    assert built.stderr.startswith("The exported model differs from the trained one by at most")
    info = json.loads(succeeded(run("mlip-deploy", "info", path, "--json")).stdout)
    assert (info["elements"], info["dtype"], info["portable"]) == (["Au", "Cu"], "float64", True)
    assert "architecture        pace\n" in succeeded(run("mlip-deploy", "info", path)).stdout


@pytest.mark.parametrize(
    ("app", "arguments", "message"),
    [
        (mlip.app, "train", "'data.train' is required"),
        (mlip.app, "train absent.yaml", "absent.yaml does not exist"),
        (mlip.app, "train {data}", "write data.train="),
        (mlip.app, "train data.train={data} output={data}/run", "Cannot write"),
        (mlip.app, "train data.train={data} --resume", "to resume"),
        (mlip.app, "train data.train={data} data.test=water.xyz", "(water.xyz) has a label"),
        (mlip.app, "data {run}", "holds no data in a known format"),
        (mlip.app, "data {run}/model.pt", "is in no known format"),
        (mlip.app, "eval {run}/checkpoint.pt {data}", "not a torchmlip model file"),
        (mlip.app, "eval {run}/model.pt copper.xyz", "has an energy, forces or a stress"),
        (
            mlip.app,
            "eval {run}/model.pt water.xyz --output p.xyz",
            "frame 1: The model does not know H, O",
        ),
        (mlip.app, "eval {run}/model.pt {data} --output {data}", "would be lost"),
        (deploy.app, "info {data}", "not a torchmlip model file"),
        (deploy.app, "build . -o m.pt", "not a run folder"),
        (deploy.app, "build {run} -o m.pt --dtype half", "not 'half'"),
        (deploy.app, "build {run} other -o m.pt", "Unexpected argument 'other'"),
    ],
)
def test_a_mistake_ends_with_one_message(
    job, alloy_frames, tmp_path, monkeypatch, app, arguments, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "water.xyz").write_text("3\n\nO 0 0 0\nH 1 0 0\nH 0 1 0\n")
    (tmp_path / "copper.xyz").write_text("1\n\nCu 0 0 0\n")
    words = arguments.format(run=job[0], data=alloy_frames).split()
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert (result.exit_code, result.stdout) == (1, "")
    assert result.stderr.splitlines()[-1].startswith("Error: ")
    assert message in result.stderr.splitlines()[-1]
    assert sorted(file.name for file in tmp_path.iterdir()) == ["copper.xyz", "water.xyz"]


def test_help_and_lammps_do_not_wait_for_torch():
    script = "import sys, torchmlip.cli.mlip, torchmlip.cli.deploy, torchmlip.lammps\n"
    script += "print('torch' in sys.modules)"
    assert succeeded(run(sys.executable, "-c", script)).stdout == "False\n"


def test_bench_reports_time_memory_and_kernels(job, alloy_frames):
    command = ["mlip", "bench", job[0] / "model.pt", alloy_frames, "--seconds", 0, "--repeat", 2]
    found = json.loads(succeeded(run(*command, "--json", "--timestep", 2, "--threads", 2)).stdout)
    assert (found["atoms"], found["threads"], found["advice"]) == (64, 2, [])
    assert found["ns_per_day"] == pytest.approx(86400 * 2 / 64 / found["us_per_atom_step"])
    assert 50 < found["peak_memory_mb"] < 5000
    process = succeeded(run(*command, "--device", "cpu", env={"TORCHMLIP_ISA": "baseline"}))
    assert "Instruction set  baseline (float32" in process.stdout
    assert ("Unset TORCHMLIP_ISA" in process.stderr) == (found["instruction_set"] != "baseline")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.cif", "nonsense", "Cannot read a structure from"),
        ("a.xyz", "", "holds no atom"),
        ("a.xyz", "1\n\nCu 0 0 0\n", "no periodic direction to repeat"),
        ("POSCAR", "\n3\n1 0 0\n0 1 0\n0 0 1\nFe\n1\nD\n0 0 0\n", "does not know Fe"),
    ],
)
def test_bench_explains_a_bad_structure(job, tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    arguments = ["bench", str(job[0] / "model.pt"), str(tmp_path / name), "--repeat", "2"]
    result = CliRunner().invoke(mlip.app, arguments)
    assert result.exit_code == 1
    assert message in result.stderr
