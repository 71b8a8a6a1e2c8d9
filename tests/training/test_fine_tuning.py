from dataclasses import replace

import ase.io
import numpy as np
import pytest
import torch
import torchmlip
from ase import Atoms
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from support.models import CASES, evaluate, trained_model
from support.structures import ethanol, pure_frames
from torchmlip import MLIPError
from torchmlip.deployment.trained import read_trained
from torchmlip.training.narrowing import Narrowing
from torchmlip.training.new_elements import with_elements
from torchmlip.training.yaml_files import with_overrides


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


def test_a_new_element_with_its_own_zero_is_learned(start, fine_tune, alloy_frames, tmp_path):
    frames = ase.io.read(alloy_frames, "2::5")  # one composition, which fixes no zero
    for atoms in frames:
        atoms.symbols[atoms.symbols == "Au"] = "Al"
        atoms.calc = EMT()
        energy, forces = atoms.get_potential_energy() - 3 * 6000, atoms.get_forces()
        atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=forces)
    ase.io.write(tmp_path / "new.xyz", frames)
    before = fine_tune(f"data.train={tmp_path / 'new.xyz'}")
    old, new = torchmlip.load(start.model), torchmlip.load(before.model)
    assert new.metadata["elements"] == ["Cu", "Au", "Al"]
    alloy = ase.io.read(alloy_frames)
    assert new.predict(alloy)["energy"] == pytest.approx(old.predict(alloy)["energy"], abs=0.1)
    after = fine_tune(f"data.train={tmp_path / 'new.xyz'}", "training.epochs=60", overwrite=True)
    assert after.metrics["train"]["force_rmse"] < 0.5 * before.metrics["train"]["force_rmse"]
    assert after.metrics["train"]["energy_per_atom_rmse"] < 0.05


@pytest.mark.parametrize("case", CASES)
def test_more_elements_change_nothing_for_the_old_ones(case):
    start = trained_model(case)
    grown = with_elements(start, ["Fm", "H", "S"]).potential()
    for old, new in zip(
        evaluate(start.potential(), ethanol()), evaluate(grown, ethanol()), strict=True
    ):
        np.testing.assert_allclose(new, old, rtol=1e-10, atol=1e-10)
    changed = ethanol()
    changed.symbols[changed.symbols == "O"] = "S"
    assert np.isfinite(evaluate(grown, changed)[1]).all()


@pytest.mark.parametrize("case", CASES)
def test_a_narrowed_model_is_the_whole_one_for_its_elements(case):
    whole = with_elements(trained_model(case), ["S", "Fm"])
    narrowing, molecule = Narrowing(whole, ["H", "C", "S"]), ethanol()
    molecule.symbols[molecule.symbols == "O"] = "S"
    part = narrowing.potential().eval()
    np.testing.assert_allclose(
        evaluate(part, molecule)[1], evaluate(narrowing.whole.potential(), molecule)[1], atol=1e-10
    )
    with torch.no_grad():
        for weight in part.parameters():
            weight *= 0.99
    widened = replace(whole, weights=narrowing.widened(part.state_dict())).potential()
    np.testing.assert_allclose(
        evaluate(widened, molecule)[1], evaluate(part, molecule)[1], atol=1e-10
    )


def test_the_weights_of_other_elements_stay_as_they_were(start, fine_tune, tmp_path):
    ase.io.write(tmp_path / "copper.xyz", pure_frames("Cu", 4))
    overrides = [f"data.train={tmp_path / 'copper.xyz'}", "training.weight_decay=0.1"]
    result = fine_tune(*overrides, "training.epochs=3")
    before, after = (read_trained(x.model)[0].weights for x in (start, result))
    for name in ("embedding", "first.product", "second.skip"):
        copper, gold = before[f"network.{name}.weight"] == after[f"network.{name}.weight"]
        assert gold.all()
        assert not copper.any()


def test_lone_atoms_of_one_element_leave_the_others_energies(alloy_frames, fine_tune, tmp_path):
    unanchored = {
        "data": {"train": alloy_frames, "lone_atoms": "fitted"},
        "model": {"architecture": "nequip", "channels": 4, "cutoff": 4.0},
        "training": {"epochs": 0},
        "output": tmp_path / "start",
    }
    first = torchmlip.train(unanchored).model
    ase.io.write(tmp_path / "copper.xyz", pure_frames("Cu", 4))
    given = [f"data.train={tmp_path / 'copper.xyz'}", "data.reference_energies={Cu: 3.5}"]
    second = fine_tune(f"training.start_from={first}", *given).model
    (gold,) = pure_frames("Au", 1)
    before, after = (torchmlip.load(x).predict(gold)["energy"] for x in (first, second))
    assert after == pytest.approx(before, abs=1e-4)


def test_the_start_is_never_overwritten(start, fine_tune):
    with pytest.raises(MLIPError, match="which the run would replace"):
        fine_tune(f"output={start.folder}", overwrite=True)
