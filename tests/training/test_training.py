import copy
import csv
import os
import re
import signal

import ase.io
import numpy as np
import pytest
import torch
import torchmlip
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from torchmlip import MLIPError
from torchmlip.data.batches import collate
from torchmlip.deployment.trained import read_trained
from torchmlip.training.config import resolve_config, with_overrides
from torchmlip.training.dataset import load_dataset
from torchmlip.training.loss import predict
from torchmlip.training.soap import SOAP
from torchmlip.training.trainer import Trainer


def train(config, *overrides, **flags):
    return torchmlip.train(with_overrides(config, overrides), **flags)


def make_trainer(config, *overrides):
    resolved = resolve_config(with_overrides(config, overrides))
    return Trainer(resolved, load_dataset(resolved))


@pytest.fixture
def edited(tiny_config, alloy_frames, tmp_path):
    """The configuration, after a function has changed the list of frames."""

    def edit(change):
        frames = ase.io.read(alloy_frames, ":")
        change(frames)
        ase.io.write(tmp_path / "edited.xyz", frames)
        return with_overrides(tiny_config, [f"data.train={tmp_path / 'edited.xyz'}"])

    return edit


def test_training_learns_all_three_labels(tiny_config, tmp_path):
    untrained = train(tiny_config, "training.epochs=0", f"output={tmp_path / 'untrained'}")
    result = train(tiny_config, "training.epochs=80")
    for name in ("energy_per_atom_rmse", "force_rmse", "stress_rmse"):
        assert result.metrics["valid"][name] < 0.2 * untrained.metrics["valid"][name]
    files = sorted(file.name for file in result.folder.iterdir())
    assert files == ["checkpoint.pt", "config.yaml", "metrics.csv", "model.pt", "report.html"]
    rows = list(csv.DictReader((result.folder / "metrics.csv").read_text().splitlines()))
    assert len(rows) == 80
    best = min(rows, key=lambda row: float(row["valid_loss"]))
    assert float(best["valid_force_rmse"]) == pytest.approx(
        result.metrics["valid"]["force_rmse"], rel=0.02
    )


def test_real_silicon(real_data, tmp_path):
    data = {"train": real_data / "mlearn-si/train.xyz", "test": real_data / "mlearn-si/test.xyz"}
    result = torchmlip.train({"data": data, "training": {"epochs": 6}, "output": tmp_path})
    assert result.metrics["test"]["force_rmse"] < 0.2  # the forces themselves are near 0.9 eV/Å


@pytest.mark.parametrize("label", ["energy", "force", "stress"])
def test_each_label_trains_alone(tiny_config, label):
    others = [
        f"training.{name}_weight=0" for name in ("energy", "force", "stress") if name != label
    ]
    trainer = make_trainer(
        tiny_config, "training.epochs=25", "training.late_energy_factor=1", *others
    )
    while trainer.progress < 1:
        trainer.train_step()
    assert np.mean(trainer.recent_losses[-4:]) < 0.1 * np.mean(trainer.recent_losses[:4])


@pytest.mark.parametrize(("loss", "per_atom"), [("mae", True), ("norm", False)])
def test_the_absolute_losses(tiny_config, loss, per_atom):
    settings = [f"loss={loss}", f"energy_per_atom={per_atom}", "energy_weight=2", "force_weight=3"]
    trainer = make_trainer(tiny_config, *(f"training.{setting}" for setting in settings))
    batch = collate(trainer.next_samples())
    energies, forces, stresses = predict(trainer.potential, batch, True, False)
    expected = 2 * (energies - batch.energies).abs().mean() / (8 if per_atom else 1)
    errors = forces - batch.forces
    expected += 3 * (errors.abs() if loss == "mae" else errors.norm(dim=1)).mean()
    expected += 15 * (stresses - batch.stresses).triu().abs().sum() / (6 * len(energies))
    trainer.train_step()
    assert trainer.recent_losses == [pytest.approx(float(expected), rel=1e-5)]


def test_direct_forces_cannot_learn_stresses_and_say_so(tiny_config, caplog):
    config = {**tiny_config, "model": {"architecture": "leignn", "forces": "direct"}}
    make_trainer(config)
    assert "that of 20 frames is not used" in caplog.text
    with pytest.raises(MLIPError, match="no stress to train"):
        make_trainer(config, "training.stress_weight=1")


def test_training_runs_on_the_kernels(tiny_config):
    trainer = make_trainer(tiny_config)
    with torch.autograd.profiler.profile() as profile:
        trainer.train_step()
    assert {"torchmlip::convolution", "torchmlip::polynomial"} <= {
        e.name for e in profile.function_events
    }


def test_weights_are_averaged(tiny_config):
    trainer = make_trainer(tiny_config, "training.average_decay=0.1", "training.optimizer=amsgrad")
    before = copy.deepcopy(trainer.parameters)
    trainer.train_step()
    assert not torch.equal(before[0], trainer.parameters[0])
    for old, new, average in zip(
        before, trainer.parameters, trainer.averaged_parameters, strict=True
    ):
        torch.testing.assert_close(average, 0.1 * old + 0.9 * new)


def test_the_schedule_fits_the_time_budget(tiny_config, monkeypatch):
    clock = iter(np.arange(0, 1e4, 3.0).tolist())  # each step takes three seconds
    monkeypatch.setattr("torchmlip.training.run.monotonic", lambda: next(clock))
    result = train(tiny_config, "training.epochs=null", "training.max_minutes=1")
    rows = list(csv.DictReader((result.folder / "metrics.csv").read_text().splitlines()))
    assert [float(rows[-1][key]) for key in ("step", "seconds", "learning_rate")] == [20, 60, 0]
    assert float(rows[0]["learning_rate"]) == 0.02


def test_an_interrupted_run_leaves_a_model_and_resumes_to_the_same_weights(
    tiny_config, tmp_path, monkeypatch
):
    whole = train(tiny_config, "training.epochs=6", f"output={tmp_path / 'whole'}")
    step = Trainer.train_step

    def step_then_signal(self):
        step(self)
        if self.step == 9:
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(Trainer, "train_step", step_then_signal)
    stopped = train(tiny_config, "training.epochs=6")
    assert not stopped.finished
    assert torchmlip.load(stopped.model).metadata["elements"] == ["Cu", "Au"]
    with pytest.raises(MLIPError, match=r"model\.channels was 8 and is now 4"):
        train(tiny_config, "model.channels=4", resume=True)
    assert torchmlip.train(stopped.folder / "config.yaml", resume=True).finished
    weights = [read_trained(result.folder)[0].weights for result in (whole, stopped)]
    torch.testing.assert_close(*weights, rtol=0, atol=0)


def test_a_run_is_never_overwritten_unasked(tiny_config):
    model = train(tiny_config, "training.epochs=0").model
    content = model.read_bytes()
    with pytest.raises(MLIPError, match=r"already holds model\.pt"):
        train(tiny_config)
    with pytest.raises(MLIPError, match="does not exist"):
        train(tiny_config, "data.train=absent.xyz", overwrite=True)
    with pytest.raises(MLIPError, match="would be lost"):
        torchmlip.deploy(model.parent, model.parent / "checkpoint.pt")
    assert model.read_bytes() == content
    assert train(tiny_config, overwrite=True).model.read_bytes() != content


def test_divergence_names_the_frames_and_keeps_a_model(tiny_config):
    with pytest.raises(
        MLIPError, match=r"not finite at step .*alloy\.xyz, frame \d+.*best model so far"
    ):
        train(tiny_config, "training.learning_rate=1e12")
    assert torchmlip.load(f"{tiny_config['output']}/model.pt").metadata["architecture"] == "pace"


def test_missing_labels_are_masked(edited):
    def change(frames):
        for index, atoms in enumerate(frames):
            del atoms.calc.results[("energy", "forces", "stress")[index % 3]]
        lone = Atoms("Cu")
        lone.calc = SinglePointCalculator(lone, energy=3.5)
        frames.append(lone)

    result = train(
        edited(change), "training.batch_size=1", "data.valid=0", "training.dtype=float64"
    )
    assert np.isfinite(list(result.metrics["train"].values())).all()
    assert list(result.metrics) == ["train"]


@pytest.mark.parametrize(
    ("label", "overrides"),
    [("forces", []), ("energy", []), ("stress", ["training.stress_weight=1"])],
)
def test_a_wanted_label_that_no_frame_has(edited, label, overrides):
    config = edited(lambda frames: [atoms.calc.results.pop(label) for atoms in frames])
    with pytest.raises(MLIPError, match=f"has the label '{label}'.*data.{label}_key"):
        train(config, *overrides)
    assert not os.path.exists(config["output"])  # noqa: PTH110


def test_a_duplicated_atom_names_its_frame(edited):
    def change(frames):
        frames[6].positions[1] = frames[6].positions[0]

    with pytest.raises(MLIPError, match=r"frame 7: Atoms 0 and 1 .* same spot"):
        train(edited(change))


def test_reference_energies_are_fitted(edited):
    def change(frames):
        for atoms in frames:
            atoms.calc.results["energy"] = -2000.5 * atoms.symbols.count(
                "Cu"
            ) - 7 * atoms.symbols.count("Au")

    assert make_trainer(edited(change)).dataset.statistics.reference_energies == pytest.approx(
        [-2000.5, -7]
    )


def test_one_composition_is_said_not_to_fix_them(edited, caplog):
    make_trainer(edited(lambda frames: frames.__setitem__(slice(None), frames[::5])))
    assert "do not fix each element's reference energy" in caplog.text


def test_given_reference_energies_are_those_of_lone_atoms(tiny_config, tmp_path):
    (tmp_path / "atoms.xyz").write_text("1\nenergy=3.8\nAu 0 0 0\n1\nenergy=3.51\nCu 0 0 0\n")
    model = torchmlip.load(
        train(tiny_config, f"data.reference_energies={tmp_path / 'atoms.xyz'}").model
    )
    assert [model.predict(Atoms(name))["energy"] for name in ("Cu", "Au")] == pytest.approx(
        [3.51, 3.8], abs=1e-5
    )


@pytest.mark.parametrize(
    ("given", "message"), [("{Cu: 3.5}", "lacks Au"), ("{Cu: 3.5, Au: -2000}", "different zeros")]
)
def test_wrong_reference_energies_are_caught(tiny_config, given, message):
    with pytest.raises(MLIPError, match=message):
        train(tiny_config, f"data.reference_energies={given}")


def test_the_report_keeps_a_users_text_as_text(tiny_config, tmp_path):
    page = train(tiny_config, f"output={tmp_path / '<b>run'}").report.read_text()
    assert "&lt;b&gt;run" in page
    assert "<b>" not in page
    assert re.findall(r'src="(\w+):', page) == ["data", "data"]


def test_soap_solves_what_adam_cannot():
    """Least squares whose curvature is badly scaled along rotated axes."""
    torch.manual_seed(0)
    left, right = (
        torch.linalg.qr(torch.randn(n, n)).Q * torch.logspace(0, -1.5, n) for n in (12, 9)
    )
    target = torch.randn(2, 12, 9)
    distances = []
    for kind in (SOAP, torch.optim.Adam):
        weight = torch.zeros_like(target, requires_grad=True)
        optimizer = kind([weight], lr=0.1)
        for step in range(500):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 500)
            optimizer.zero_grad()
            (left.T @ (weight - target) @ right).square().sum().backward()
            optimizer.step()
        distances.append((weight - target).norm())
    assert distances[0] < 0.2 * distances[1]
