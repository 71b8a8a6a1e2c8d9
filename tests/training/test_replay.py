"""Fine-tuning that keeps what the start knew, and fine-tuning of committees."""

import logging

import ase.io
import numpy as np
import pytest
import torchmlip
from ase import Atoms
from support.structures import pure_frames
from support.training import make_trainer
from torchmlip import MLIPError
from torchmlip.deployment.trained import read_trained
from torchmlip.training.yaml_files import with_overrides

MODEL = {"architecture": "nequip", "channels": [16, 8], "layers": 2, "cutoff": 4.0}
COPPER_ZERO = -50.0  # eV; the new frames are as if from another code


def written(path, frames, zero=0.0, stiffness=1.0):
    for atoms in frames:
        results = atoms.calc.results
        results["energy"] = stiffness * results["energy"] + zero * len(atoms)
        results["forces"] = stiffness * results["forces"]
    ase.io.write(path, frames)
    return path


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    folder = tmp_path_factory.mktemp("start")
    frames = written(folder / "both.xyz", pure_frames("Cu", 8) + pure_frames("Au", 8))
    config = {"data": {"train": frames}, "model": MODEL, "training": {"epochs": 40}}
    return torchmlip.train(config | {"output": folder / "run"}).model


@pytest.fixture
def config(start, tmp_path):
    """The new frames teach a copper that is twice as stiff."""
    frames = written(tmp_path / "new.xyz", pure_frames("Cu", 6, 100), COPPER_ZERO, 2.0)
    training = {"start_from": start, "epochs": 30, "learning_rate": 0.01}
    return {"data": {"train": frames}, "training": training, "output": tmp_path / "run"}


def gold_errors(path):
    frames = pure_frames("Au", 4, 200)
    pairs = list(zip(frames, torchmlip.load(path).predict(frames), strict=True))
    forces = np.mean([np.abs(found["forces"] - x.get_forces()) for x, found in pairs])
    return forces, np.mean(
        [abs(found["energy"] - x.get_potential_energy()) / 8 for x, found in pairs]
    )


def test_replay_keeps_what_is_otherwise_forgotten(start, config, tmp_path, caplog):
    # The errors on the five training frames vary too much from one processor to another.
    config["data"]["test"] = written(tmp_path / "t.xyz", pure_frames("Cu", 10, 500), COPPER_ZERO, 2)
    forgetful = torchmlip.train(config | {"output": tmp_path / "forgetful"})
    assert "it will get worse for those" in caplog.text
    replay = written(tmp_path / "gold.xyz", pure_frames("Au", 20, 300), zero=7.0)
    kept = torchmlip.train(with_overrides(config, [f"training.replay={replay}"]))
    before, without, with_replay = (gold_errors(x) for x in (start, forgetful.model, kept.model))
    assert with_replay[0] < 1.3 * before[0] < 0.5 * without[0]
    assert with_replay[1] < 0.01  # eV per atom, on the start's zero and not on the replay's
    assert kept.metrics["test"]["force_mae"] < 1.5 * forgetful.metrics["test"]["force_mae"]
    assert kept.metrics["replay"]["frames"] == 2
    assert "On 2 frames of training.replay that were held back" in kept.assessment
    assert torchmlip.train(kept.folder / "config.yaml", resume=True).metrics == kept.metrics
    written(replay, pure_frames("Au", 20, 400))
    with pytest.raises(MLIPError, match="frames have changed"):
        torchmlip.train(kept.folder / "config.yaml", resume=True)


@pytest.mark.parametrize(("labels", "has_labels"), [("own", False), ("start", True)])
def test_the_start_labels_them_on_the_new_zero(start, config, tmp_path, labels, has_labels):
    frames = pure_frames("Au", 2, 300) + pure_frames("Cu", 2, 300)
    ase.io.write(tmp_path / "old.xyz", [x if has_labels else x.copy() for x in frames])
    keys = [f"training.replay={tmp_path / 'old.xyz'}", f"training.replay_labels={labels}"]
    replayed = make_trainer(with_overrides(config, keys)).dataset.replay.train
    assert len(replayed) == 4
    for frame in replayed:
        expected = torchmlip.load(start).predict(frame.atoms)
        np.testing.assert_allclose(frame.labels.forces, expected["forces"], atol=1e-4)
        np.testing.assert_allclose(frame.labels.stress, expected["stress"], atol=1e-5)
        shift = (frame.labels.energy - expected["energy"]) / len(frame.atoms)
        is_copper = "Cu" in frame.atoms.symbols
        assert shift == pytest.approx(COPPER_ZERO * is_copper, abs=0.3 if is_copper else 1e-5)


def test_frames_with_unknown_elements_are_left_out_aloud(config, tmp_path, caplog):
    keys = [f"training.replay={tmp_path / 'old.xyz'}"]
    ase.io.write(tmp_path / "old.xyz", [*pure_frames("Au", 1), *pure_frames("Al", 2)])
    assert len(make_trainer(with_overrides(config, keys)).dataset.replay.train) == 1
    assert (
        "2 frame(s) of training.replay are left out" in caplog.text and "not know Al" in caplog.text
    )
    ase.io.write(tmp_path / "old.xyz", Atoms("Al"))
    with pytest.raises(MLIPError, match=r"Every frame of training.replay has an element"):
        make_trainer(with_overrides(config, keys))


def test_replay_needs_a_start(config):
    with pytest.raises(MLIPError, match=r"training.replay is for fine-tuning"):
        torchmlip.train(config | {"training": {"replay": "old.xyz"}})


def test_a_committee_is_fine_tuned_member_by_member(start, config, tmp_path, caplog):
    folder = tmp_path / "committee"
    training = {"committee": 2, "epochs": 0}
    first = torchmlip.train(config | {"model": MODEL, "training": training, "output": folder})
    config["training"] = {"start_from": folder, "epochs": 0}
    second = torchmlip.train(config)
    for old, new in zip(first.members, second.members, strict=True):
        before, after = (read_trained(x.model)[0].weights for x in (old, new))
        assert before["network.embedding"].equal(after["network.embedding"])
    assert len(torchmlip.train(second.folder / "config.yaml", resume=True).members) == 2
    assert "understate" not in caplog.text

    with pytest.raises(MLIPError, match=r"committee is 3, but .* has 2 members"):
        torchmlip.train(with_overrides(config, ["training.committee=3"]))
    from_one = [f"training.start_from={first.model}", "training.committee=2"]
    with pytest.raises(MLIPError, match="which the run would replace"):
        torchmlip.train(with_overrides(config, [*from_one, f"output={folder}"]), overwrite=True)
    with caplog.at_level(logging.WARNING):
        torchmlip.train(with_overrides(config, from_one), overwrite=True)
    assert "their spread will understate the error" in caplog.text
