"""`recipe: paper`, against the figures in the papers."""

import pytest
import torch
from support.training import make_trainer
from torchmlip.training.config import resolve_config
from torchmlip.training.schedule import Schedule
from torchmlip.training.settings import TrainingConfig


def recipe(architecture, preset="paper", **training):
    model, training = (
        {"architecture": architecture, "preset": preset},
        {"recipe": "paper", **training},
    )
    return resolve_config({"data": {"train": "x"}, "model": model, "training": training}).training


@pytest.mark.parametrize(
    ("architecture", "epochs"), [("pace", 5000), ("ictp", 2000), ("gemnet", 2000), ("mabnet", 3000)]
)
def test_it_runs_for_the_papers_epochs(architecture, epochs):
    found = recipe(architecture)
    assert (found.epochs, found.max_minutes) == (epochs, None)
    assert recipe(architecture, max_minutes=3).max_minutes == 3
    assert recipe(architecture, epochs=3).epochs == 3


def test_oc20_has_a_recipe_of_its_own():
    found = recipe("gemnet", "oc20")
    assert (found.learning_rate, found.batch_size, found.weight_decay) == (5e-4, 2048, 0)
    assert (found.warmup_steps, found.epoch_factor, found.max_minutes) == (0, 1, None)
    assert (found.plateau_factor, found.plateau_patience, found.patience_unit) == (
        0.8,
        15_000,
        "steps",
    )


@pytest.mark.parametrize(
    ("version", "rate", "decay"), [({}, 0.00301, 0.03), ({"format_version": 4}, 0.00442, 0)]
)
@pytest.mark.parametrize("architecture", ["gemnet", "leignn"])
def test_steadying_spares_older_configurations(architecture, version, rate, decay):
    given = {"data": {"train": "x"}, "model": {"architecture": architecture}, **version}
    found = resolve_config(given).training
    assert (found.learning_rate, found.weight_decay) == (rate, decay)


def test_mabnets_energy_has_the_weight_that_its_authors_optimiser_sees():
    assert recipe("mabnet").energy_weight == pytest.approx(0.05 * 0.05)


def decayed_names(config, *settings):
    """Without gradients, an update is the decay alone."""
    trainer = make_trainer(config, "training.recipe=paper", "training.weight_decay=0.5", *settings)
    with torch.no_grad():
        for weight in trainer.parameters:
            weight.fill_(1)
    trainer.update_weights(1.0)
    weights = dict(trainer.potential.network.named_parameters())
    assert all(set(weight.unique().tolist()) in ({0.5}, {1}) for weight in weights.values())
    return {name for name, weight in weights.items() if weight.max() < 1}, set(weights)


@pytest.mark.parametrize(
    ("version", "preset", "factor"), [(5, "small", 1), (4, "small", 5), (4, "paper", 1)]
)
def test_leignns_energy_weight_rises_only_in_older_configurations(version, preset, factor):
    model = {"architecture": "leignn", "preset": preset}
    found = resolve_config({"format_version": version, "data": {"train": "x"}, "model": model})
    assert found.training.late_energy_factor == factor


def test_gemnet_spares_the_element_table_the_biases_and_the_frequencies(tiny_config):
    config = tiny_config | {"model": {"architecture": "gemnet", "channels": 4, "bias": True}}
    decayed, names = decayed_names(config)
    biases = {name for name in names if name.endswith(".bias")}
    assert biases and names - decayed == biases | {"elements.weight", "geometry.basis.frequencies"}
    for settings in ("training.weight_decay_on=all", "format_version=2"):
        assert decayed_names(config, settings)[0] == names


def test_ictp_decays_the_maps_around_its_products(tiny_config):
    decayed, _ = decayed_names(tiny_config | {"model": {"architecture": "ictp", "channels": 4}})
    parts = {f"layers.{n}.{name}" for n in (0, 1) for name in ("linear", "product", "mix")}
    assert {".".join(name.split(".")[:3]) for name in decayed} == parts


def test_plateaus_in_steps_with_a_cooldown_and_a_floor():
    plateau = {"plateau_patience": 20, "plateau_cooldown": 10, "plateau_factor": 0.5}
    rates = {"learning_rate": 1, "plateau_floor": 0.2, "warmup_steps": 0}
    settings = TrainingConfig(
        epochs=99, schedule="plateau", patience_unit="steps", patience=80, **plateau, **rates
    )
    schedule, found = Schedule(settings, steps_per_epoch=10), []
    while not schedule.is_out_of_patience(schedule.clock.step):
        schedule.clock.step += 10
        schedule.note_validation(is_best=False)
        found.append(schedule.learning_rate())
    assert found == [1, 0.5, 0.5, 0.5, 0.25, 0.25, 0.25, 0.2]
