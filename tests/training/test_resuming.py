"""Runs that stop, go on, and replace each other."""

import os
import signal
import sys

import pytest
import torch
import torchmlip
import yaml
from support.programs import run
from support.training import train
from torchmlip import MLIPError
from torchmlip.deployment.trained import read_trained
from torchmlip.training.schedule import Schedule
from torchmlip.training.trainer import Trainer
from torchmlip.training.yaml_files import with_overrides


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


def test_divergence_names_the_frames_and_keeps_a_model(tiny_config, monkeypatch):
    monkeypatch.setattr(Schedule, "learning_rate", lambda self: 1e12 if self.epoch > 1 else 1e-3)
    with pytest.raises(
        MLIPError, match=r"not finite at step .*alloy\.xyz, frame \d+.*best model so far"
    ):
        train(tiny_config, "training.epochs=20")
    (hazard,) = torchmlip.load(f"{tiny_config['output']}/model.pt").metadata["hazards"]
    assert "diverged at step" in hazard


def test_a_run_ends_once_its_loss_has_exploded(tiny_config, monkeypatch):
    validate = Trainer.validate

    def validate_and_inflate(self):
        validate(self)
        if len(self.history) == 2:
            for weight in self.potential.network.readout_weights():
                weight.data *= 1e6

    monkeypatch.setattr(Trainer, "validate", validate_and_inflate)
    with pytest.raises(MLIPError, match=r"grown to over 1,000 times.*best model so far"):
        train(tiny_config, "training.epochs=20")
    (hazard,) = torchmlip.load(f"{tiny_config['output']}/model.pt").metadata["hazards"]
    assert "diverged at step" in hazard


def assert_same_weights(first, second):
    weights = [read_trained(result.folder)[0].weights for result in (first, second)]
    torch.testing.assert_close(*weights, rtol=0, atol=0)


@pytest.fixture
def signal_at(monkeypatch):
    """Sends a signal to this process after a number of steps."""

    def arm(steps, number=signal.SIGTERM):
        step, counter = Trainer.train_step, iter(range(1, 10**6))

        def step_then_signal(self):
            step(self)
            if next(counter) == steps:
                os.kill(os.getpid(), number)

        monkeypatch.setattr(Trainer, "train_step", step_then_signal)

    return arm


@pytest.mark.parametrize(("steps", "number"), [(3, signal.SIGINT), (17, signal.SIGTERM)])
def test_an_interrupted_run_leaves_a_model_and_resumes_to_the_same_weights(
    tiny_config, tmp_path, signal_at, steps, number
):
    settings = ["training.epochs=6", "training.batch_size=5"]
    whole = train(tiny_config, *settings, f"output={tmp_path / 'whole'}")
    signal_at(steps, number)
    stopped = train(tiny_config, *settings)
    assert not stopped.finished
    assert torchmlip.load(stopped.model).metadata["elements"] == ["Cu", "Au"]
    with pytest.raises(MLIPError, match=r"model\.channels was 8 and is now 4"):
        train(tiny_config, "model.channels=4", resume=True)
    assert torchmlip.train(stopped.folder / "config.yaml", resume=True).finished
    assert_same_weights(whole, stopped)


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_two_epochs_and_two_more_are_four(tiny_config, tmp_path, recipe):
    config = with_overrides(tiny_config, [f"training.recipe={recipe}"])
    whole = train(config, "training.epochs=4", f"output={tmp_path / 'whole'}")
    train(config, "training.epochs=2")
    assert_same_weights(whole, train(config, "training.epochs=4", resume=True))


def test_a_failure_while_a_checkpoint_is_written_keeps_the_last_one(tiny_config, tmp_path):
    whole = train(tiny_config, "training.epochs=4", f"output={tmp_path / 'whole'}")
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(tiny_config))
    script = """
import os, torch
from torchmlip.cli.mlip import app
from torchmlip.training import run
run.SECONDS_PER_CHECKPOINT, save, count = 0, torch.save, iter(range(99))
def save_or_die(content, file):
    if next(count) == 3:
        file.write(b"PK half a checkpoint")
        file.flush()
        os.kill(os.getpid(), 9)
    save(content, file)
torch.save = save_or_die
app()"""
    process = run(sys.executable, "-c", script, "train", tmp_path / "job.yaml", "training.epochs=4")
    assert process.returncode == -9
    assert_same_weights(whole, train(tiny_config, "training.epochs=4", resume=True))


def test_other_frames_are_not_resumed_on(tiny_config, edited):
    train(tiny_config, "training.epochs=0")
    with pytest.raises(MLIPError, match="frames have changed"):
        train(edited(list.reverse), resume=True)


def test_a_committee_is_one_run_for_each_seed_and_resumes(tiny_config, tmp_path, signal_at):
    second = train(tiny_config, "training.seed=1", f"output={tmp_path / 'second'}")
    signal_at(1)
    stopped = train(tiny_config, "training.committee=2")
    assert (stopped.finished, len(stopped.members)) == (False, 1)
    with pytest.raises(MLIPError, match="already holds"):
        train(tiny_config)
    with pytest.raises(MLIPError, match=r"another training\.committee"):
        train(tiny_config, resume=True)
    members = torchmlip.train(stopped.folder / "config.yaml", resume=True).members
    assert [member.folder.name for member in members] == ["member-1", "member-2"]
    assert_same_weights(members[1], second)
    assert members[0].metrics != second.metrics
    train(tiny_config, "training.epochs=0", overwrite=True)
    assert list(stopped.folder.rglob("model.pt")) == [stopped.folder / "model.pt"]
