import ase.io
import numpy as np
import pytest
import torchmlip
from ase import Atoms
from torchmlip import MLIPError
from torchmlip.training.config import with_overrides


@pytest.fixture(scope="module")
def start(alloy_frames, tmp_path_factory):
    config = {
        "data": {"train": alloy_frames},
        "model": {"architecture": "mace", "channels": 8, "cutoff": 4.0, "l_max": 2},
        "training": {"epochs": 10},
        "output": tmp_path_factory.mktemp("start"),
    }
    return torchmlip.train(config)


@pytest.fixture
def fine_tune(start, alloy_frames, tmp_path):
    def train(*overrides, **flags):
        config = {
            "data": {"train": alloy_frames},
            "training": {"start_from": start.model, "epochs": 0},
            "output": tmp_path / "run",
        }
        return torchmlip.train(with_overrides(config, overrides), **flags)

    return train


def test_it_starts_at_the_models_errors_and_lowers_them(start, fine_tune):
    before = start.metrics["train"]["force_rmse"]
    assert fine_tune().metrics["train"]["force_rmse"] == pytest.approx(before, rel=1e-4)
    result = fine_tune("training.epochs=30", overwrite=True)
    assert result.metrics["train"]["force_rmse"] < 0.8 * before
    assert torchmlip.train(result.folder / "config.yaml", resume=True).metrics == result.metrics


def test_another_zero_of_energy_is_fitted(start, fine_tune, alloy_frames, tmp_path):
    frames = ase.io.read(alloy_frames, ":")
    for atoms in frames:
        atoms.calc.results["energy"] -= 7.0 * np.sum(atoms.numbers)
    ase.io.write(tmp_path / "shifted.xyz", frames)
    found = fine_tune(f"data.train={tmp_path / 'shifted.xyz'}").metrics["train"]
    assert found["energy_rmse"] <= 1.01 * start.metrics["train"]["energy_rmse"]


def test_given_reference_energies_are_kept(fine_tune):
    model = torchmlip.load(fine_tune("data.reference_energies={Cu: 3.5, Au: 3.8}").model)
    assert model.predict(Atoms("Au"))["energy"] == pytest.approx(3.8, abs=1e-5)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.channels=9", "model.channels is 9, but .* has 8"),
        ("model.architecture=pace", "model.architecture is 'pace', but"),
        ("model.chanels=8", "Did you mean 'model.channels'"),
        ("training.start_from=nothing.pt", "nothing.pt does not exist"),
    ],
)
def test_mistakes_are_explained(fine_tune, override, message):
    with pytest.raises(MLIPError, match=message):
        fine_tune(override)


def test_a_new_element_is_refused(fine_tune, alloy_frames, tmp_path):
    (tmp_path / "silver.xyz").write_text(alloy_frames.read_text().replace("Au", "Ag"))
    with pytest.raises(MLIPError, match="does not know Ag"):
        fine_tune(f"data.train={tmp_path / 'silver.xyz'}")


def test_the_start_is_never_overwritten(start, fine_tune):
    with pytest.raises(MLIPError, match="which the run would replace"):
        fine_tune(f"output={start.folder}", overwrite=True)
