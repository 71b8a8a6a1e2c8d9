"""Steps, losses, schedules and recipes."""

import copy
import csv

import numpy as np
import pytest
import torch
import torchmlip
from support.training import make_trainer, train
from torchmlip.training.predictions import predict
from torchmlip.training.recipes import default_batch_size
from torchmlip.training.sampling import epoch_order, visits_by_force
from torchmlip.training.schedule import Schedule
from torchmlip.training.settings import TrainingConfig
from torchmlip.training.soap import SOAP


def test_training_learns_all_three_labels(tiny_config, tmp_path):
    untrained = train(tiny_config, "training.epochs=0", f"output={tmp_path / 'untrained'}")
    result = train(tiny_config, "training.epochs=80", "training.fit_readout=false")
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


@pytest.mark.parametrize(
    "architecture", ["pace", "ictp", "gemnet", "mabnet", "leignn", "mace", "nequip"]
)
def test_the_energy_is_linear_in_the_readout_whose_fit_lowers_its_error(tiny_config, architecture):
    config = {**tiny_config, "model": {"architecture": architecture, "channels": 8, "cutoff": 4}}
    trainer = make_trainer(config, "training.dtype=float64")
    batch, before = trainer.dataset.batch(list(trainer.dataset.train)), trainer.averaged_weights()
    after, errors = trainer.with_fitted_readout(before), []
    for share in (0.0, 0.5, 1.0):
        weights = {name: x + share * (after[name] - x) for name, x in before.items()}
        trainer.average.load_state_dict(weights)
        errors.append(predict(trainer.average, batch, False, False).energies - batch.energies)
    torch.testing.assert_close(errors[1], (errors[0] + errors[2]) / 2)
    assert errors[2].norm() < 0.5 * errors[0].norm()


def test_hot_frames_are_visited_more_often_and_none_is_left_out():
    visits = visits_by_force(np.array([0.0, 1.0, 2.0, np.nan]))
    orders = [epoch_order(4, visits, 0, epoch) for epoch in range(500)]
    assert np.bincount(np.ravel(orders)) / 500 == pytest.approx([1 / 3, 1, 5 / 3, 1], abs=0.06)


@pytest.mark.extended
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
    while trainer.schedule.progress < 1:
        trainer.train_step()
    assert np.mean(trainer.recent_losses[-4:]) < 0.1 * np.mean(trainer.recent_losses[:4])


@pytest.mark.parametrize(("loss", "per_atom"), [("mae", True), ("norm", False)])
def test_the_absolute_losses(tiny_config, loss, per_atom):
    settings = [f"loss={loss}", f"energy_per_atom={per_atom}", "energy_weight=2", "force_weight=3"]
    settings.append("synthetic_weight=0")
    trainer = make_trainer(tiny_config, *(f"training.{setting}" for setting in settings))
    batch = trainer.dataset.batch(trainer.feed.frames(trainer.schedule.clock.step))
    energies, forces, stresses = predict(trainer.potential, batch, True, False)
    expected = 2 * (energies - batch.energies).abs().mean() / (8 if per_atom else 1)
    errors = forces - batch.forces
    expected += 3 * (errors.abs() if loss == "mae" else errors.norm(dim=1)).mean()
    expected += 15 * (stresses - batch.stresses).triu().abs().sum() / (6 * len(energies))
    trainer.train_step()
    assert trainer.recent_losses == [pytest.approx(float(expected), rel=1e-5)]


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
    result = train(
        tiny_config,
        "training.epochs=null",
        "training.max_minutes=1",
        "training.warmup_steps=0",
        "training.learning_rate=0.02",
    )
    rows = list(csv.DictReader((result.folder / "metrics.csv").read_text().splitlines()))
    assert [float(rows[-1][key]) for key in ("step", "seconds", "learning_rate")] == [20, 60, 0]
    assert float(rows[0]["learning_rate"]) == 0.02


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


@pytest.mark.parametrize("architecture", ["pace", "ictp", "gemnet", "mabnet", "leignn", "mace"])
def test_each_papers_recipe_trains(tiny_config, architecture):
    config = {**tiny_config, "model": {"architecture": architecture, "channels": 8, "cutoff": 4}}
    settings = ["training.warmup_steps=0", "training.batch_size=18", "data.lone_atoms=fitted"]
    trainer = make_trainer(config, "training.recipe=paper", *settings)
    assert isinstance(trainer.optimizer, torch.optim.Adam)
    for _ in range(4):
        trainer.train_step()
    assert trainer.recent_losses[-1] < trainer.recent_losses[0]


def test_the_rate_warms_up_and_drops_on_plateaus():
    settings = TrainingConfig(
        epochs=99,
        schedule="plateau",
        plateau_patience=2,
        plateau_factor=0.5,
        warmup_steps=3,
        learning_rate=1,
    )
    schedule, rates = Schedule(settings, steps_per_epoch=2), []
    for is_best in [True, False, True, False, False, False, False, True]:
        rates.append(schedule.learning_rate())
        schedule.clock.step += 2
        schedule.note_validation(is_best)
    assert rates == [0.25, 0.75, 1, 1, 1, 0.5, 0.5, 0.25]


def test_soap_does_not_let_rounding_choose_its_bases():
    """The first gradients have a low rank, and then others follow."""

    def weights_after(rounding):
        generator = torch.Generator().manual_seed(0)
        weights = torch.zeros(12, 12, dtype=torch.float64)
        optimizer = SOAP([weights], 0.1)
        for _ in range(25):
            column, row, noise = (
                torch.randn(shape, generator=generator).double() for shape in (12, 12, (12, 12))
            )
            weights.grad = torch.outer(column, row) + rounding * noise
            optimizer.step()
        return weights

    torch.testing.assert_close(weights_after(1e-15), weights_after(0), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("frames", "processes", "on_cpu", "on_gpu"),
    [(8, 1, 2, 2), (200, 1, 5, 5), (1000, 1, 5, 20), (10**5, 1, 5, 40), (10**5, 4, 5, 160)],
)
def test_only_a_large_set_gets_larger_batches_on_a_gpu(frames, processes, on_cpu, on_gpu):
    sizes = [default_batch_size(frames, 32, processes, device) for device in ("cpu", "cuda")]
    assert sizes == [on_cpu, on_gpu]
