"""Training ends with quick checks, and says when its model is unfit."""

import pytest
from ase import Atoms
from support.training import make_trainer, train
from torchmlip import MLIPError
from torchmlip.deployment.kept_frame import read_kept_frame
from torchmlip.training import assessment


def test_a_sound_model_is_called_so_and_keeps_a_frame(tiny_config):
    result = train(tiny_config, "training.epochs=60")
    assert result.fit, result.assessment
    assert "No quick check failed" in result.assessment
    assert set(read_kept_frame(result.model).symbols) == {"Au", "Cu"}


def test_an_unfit_model_is_called_so(tiny_config):
    result = train(tiny_config, "model.zbl=false", "training.learning_rate=1e-6")
    assert not result.fit
    for text in (result.assessment, result.report.read_text()):
        assert "NOT FIT for dynamics. It fails these checks: frames" in text
        assert "dimers" in text.split("these checks")[1]


def test_failing_on_a_training_frame_is_an_error_that_loses_nothing(
    tiny_config, monkeypatch, tmp_path
):
    def explode(model, frame, predict=assessment.predict_frame):
        found = predict(model, frame)
        return found._replace(forces=found.forces + 1e3 * frame.origin.endswith("frame 7"))

    monkeypatch.setattr(assessment, "predict_frame", explode)
    with pytest.raises(MLIPError, match=r"own training frames.*1e\+03 eV/Å on .*frame 7"):
        train(tiny_config, "data.valid=0", "training.epochs=30")
    assert (tmp_path / "run/model.pt").exists()
    assert "NOT FIT" in (tmp_path / "run/report.html").read_text()


def test_synthetic_frames_depend_on_the_seed_and_the_step_alone(tiny_config):
    def lengths(trainer, step):
        return [x.sample.vectors.norm().item() for x in trainer.synthetic.draw(step, 400)]

    first, second = make_trainer(tiny_config), make_trainer(tiny_config)
    assert lengths(first, 4) != lengths(first, 5) == lengths(second, 5)


@pytest.mark.parametrize("element", ["Cu", "Au"])
def test_the_bounds_of_a_dimer_admit_the_measured_bond_and_no_hole(tiny_config, element):
    length, energy = {"Cu": (2.22, -2.03), "Au": (2.47, -2.29)}[element]
    dimer = Atoms([element] * 2, [[0, 0, 0], [length, 0, 0]])
    (found,) = make_trainer(tiny_config).synthetic.bounded([dimer])
    lowest, highest = 2 * found.bounds.energies[0]
    assert 2 * energy < lowest < energy < highest < 0
