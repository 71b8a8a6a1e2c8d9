"""Nothing that a training has stored is lost, or passes for more than it is."""

import errno
import os
from pathlib import Path

import pytest
import torch
import torchmlip
from support.training import make_trainer, train
from torchmlip import MLIPError
from torchmlip.training import run
from torchmlip.training.folder import RunFolder
from torchmlip.training.ownership import locked
from torchmlip.training.trainer import Trainer


def test_a_folder_has_one_training_at_a_time(tiny_config):
    folder = Path(tiny_config["output"])
    with locked(folder), pytest.raises(MLIPError, match="Another training is using"):
        train(tiny_config, overwrite=True)
    assert not folder.exists()
    train(tiny_config, "training.epochs=0")
    assert not (folder / ".lock").exists()


def test_an_overwritten_run_lasts_until_the_new_one_has_finished(tiny_config):
    folder = train(tiny_config, "training.epochs=0").folder
    before = {file.name: file.read_bytes() for file in folder.iterdir()}
    for _ in range(2):
        with pytest.raises(MLIPError, match="learned nothing yet"):
            train(tiny_config, "training.learning_rate=1e12", overwrite=True)
        assert (folder / "model.pt").read_bytes() == before["model.pt"]
        assert {file.name: file.read_bytes() for file in (folder / "replaced").iterdir()} == before
    with pytest.raises(MLIPError, match="only the random start"):
        torchmlip.deploy(folder, folder / "new.pt")
    train(tiny_config, "training.epochs=0", "training.seed=1", overwrite=True)
    assert {file.name for file in folder.iterdir()} == before.keys()
    assert (folder / "model.pt").read_bytes() != before["model.pt"]


def test_a_killed_run_says_what_its_checkpoint_holds(tiny_config, tmp_path):
    trainer = make_trainer(tiny_config, "training.epochs=50")
    folder, start = RunFolder(trainer.config.output), trainer.best_weights
    folder.save(trainer)
    with pytest.raises(MLIPError, match="only the random start"):
        torchmlip.deploy(folder.path, tmp_path / "model.pt")
    for _ in range(3):
        trainer.train_step()
    folder.save(trainer)
    (hazard,) = torchmlip.deploy(folder.path, tmp_path / "model.pt")["hazards"]
    assert "stopped after 3 step(s)" in hazard
    saved = torch.load(folder.checkpoint, weights_only=True)["weights"]
    torch.testing.assert_close(saved, trainer.averaged_weights(), rtol=0, atol=0)
    assert any(not torch.equal(saved[name], start[name]) for name in start)


def test_a_full_disk_costs_only_the_checkpoint(tiny_config, monkeypatch, caplog):
    monkeypatch.setattr(run, "SECONDS_PER_CHECKPOINT", -1)
    step, sync, is_full = Trainer.train_step, os.fsync, [False]

    def fill_until_the_last_step(trainer):
        step(trainer)
        is_full[0] = not trainer.is_done

    def sync_if_there_is_room(file):
        if is_full[0]:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(file)

    monkeypatch.setattr(Trainer, "train_step", fill_until_the_last_step)
    monkeypatch.setattr(os, "fsync", sync_if_there_is_room)
    assert train(tiny_config).finished
    assert "No space left on device. The training goes on" in caplog.text
    is_full[0] = True
    with pytest.raises(MLIPError, match="No space left"):
        train(tiny_config, "training.epochs=3", resume=True)
    assert torchmlip.load(f"{tiny_config['output']}/model.pt")


def test_running_out_of_memory_is_explained(tiny_config, monkeypatch):
    monkeypatch.setattr(Trainer, "train_step", lambda _: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(MLIPError, match=r"memory ran out\. Lower training\.batch_size"):
        train(tiny_config)


def test_a_batch_that_cannot_fit_is_refused_at_once(tiny_config, monkeypatch):
    monkeypatch.setattr("torchmlip.machine.usable_memory", lambda: 1e7)
    make_trainer(tiny_config, "training.batch_size=1")
    with pytest.raises(MLIPError, match=r"144 atoms .* needs at least \S+ GB.*batch_size"):
        make_trainer(tiny_config, "training.batch_size=1000000")


def test_too_short_a_time_is_warned_of(tiny_config, caplog):
    train(tiny_config, "training.epochs=null", "training.max_minutes=1e-4")
    assert "allowed only" in caplog.text
