"""Labels that contradict each other, weights, and the energies of lone atoms."""

import ase.io
import numpy as np
import pytest
import torchmlip
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import GPa
from support.structures import labelled_alloys, labelled_clusters
from support.training import make_trainer, train
from torchmlip import MLIPError
from torchmlip.data.frames import Frame, Labels
from torchmlip.deployment.trained import read_trained
from torchmlip.training.stress_offset import estimate_offset


def two_files(tiny_config, folder, shift):
    """The second file's energies lie `shift` eV per atom higher."""
    frames = labelled_alloys(40)
    for atoms in frames[20:]:
        atoms.calc.results["energy"] += shift * len(atoms)
    ase.io.write(folder / "a.xyz", frames[:20])
    ase.io.write(folder / "b.xyz", frames[20:])
    return tiny_config | {"data": {"train": str(folder / "*.xyz")}}


def test_zeros_that_no_chemistry_could_join_stop_the_training(tiny_config, tmp_path):
    with pytest.raises(MLIPError, match=r"different zeros.*a\.xyz, frame .*16\d\d eV.*b\.xyz"):
        train(two_files(tiny_config, tmp_path, -1650))
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("shift", [0, 3])
def test_a_smaller_shift_between_files_draws_a_warning(tiny_config, tmp_path, caplog, shift):
    make_trainer(two_files(tiny_config, tmp_path, shift))
    assert ("may have different zeros" in caplog.text) == bool(shift)


def test_pairs_that_never_meet_are_named(edited, caplog):
    def change(frames):
        for index, atoms in enumerate(frames):
            results = atoms.calc.results
            atoms.symbols = ("Cu8", "Au8")[index % 2]
            atoms.calc = SinglePointCalculator(atoms, **results)

    make_trainer(edited(change))
    assert "can only guess how they interact: Au-Cu." in caplog.text


@pytest.mark.parametrize("followed", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("virial", [0.0, 0.2, -0.1])
def test_the_stress_offset_is_found_whichever_label_the_model_follows(virial, followed):
    """A model that follows the stresses has `virial` × ln V too much in its energy per atom."""
    results, noise = [], np.random.default_rng(0).normal
    for atoms in labelled_alloys(40):
        energy, stress = atoms.get_potential_energy(), atoms.get_stress(voigt=False)
        volume = atoms.get_volume() / len(atoms)
        offset = virial / volume * np.eye(3)
        labels = Labels(energy, atoms.get_forces(), stress + offset)
        energy += len(atoms) * (followed * virial * np.log(volume) + noise(0, 1e-3))
        results.append((Frame(atoms, labels, ""), Labels(energy, None, stress + followed * offset)))
    assert estimate_offset(results).virial == pytest.approx(virial, rel=0.05)


def test_training_reports_the_offset_and_keeps_the_stress_of_the_energy(tiny_config, tmp_path):
    frames = labelled_alloys(60)
    for atoms in frames:
        atoms.calc.results["stress"][:3] += 4 * GPa * 13.6 * len(atoms) / atoms.get_volume()
    ase.io.write(tmp_path / "pulay.xyz", frames)
    settings = [f"data.train={tmp_path / 'pulay.xyz'}", "training.batch_size=4"]
    result = train(tiny_config, *settings, "training.epochs=30")
    offset = read_trained(result.model)[0].provenance["stress_offset"] / GPa
    assert offset == pytest.approx(4, abs=0.5)
    for text in (result.assessment, result.report.read_text()):
        assert f"{offset:.2f} GPa more tension" in text
    model = torchmlip.load(result.model)
    errors = [model.predict(x)["stress"] - x.get_stress(False) for x in labelled_alloys(20)]
    assert abs(np.mean(errors, 0).trace() / 3) < 0.5 * GPa


def first_loss(config, *overrides):
    settings = ["data.valid=0", "training.batch_size=20", "training.synthetic_weight=0"]
    trainer = make_trainer(config, *settings, *overrides)
    trainer.train_step()
    return trainer.recent_losses[0]


def marked(**info):
    return lambda frames: [atoms.info.update(info) for atoms in frames]


def test_weights_multiply_the_loss(edited):
    plain = first_loss(edited(marked(config_type="hot")))
    by_type = "data.config_type_weights={hot: 2}"
    config = edited(marked(config_type="hot", config_weight=1.5))
    assert first_loss(config, by_type) == pytest.approx(3 * plain, rel=1e-5)
    assert first_loss(config, "data.frame_weights=false") == pytest.approx(plain, rel=1e-5)


@pytest.mark.parametrize(
    ("key", "setting"),
    [
        ("config_energy_weight", "energy_weight=3"),
        ("config_forces_weight", "force_weight=3"),
        ("config_stress_weight", "stress_weight=3"),
        ("config_virials_weight", "stress_weight=3"),
    ],
)
def test_each_of_maces_keys_weights_its_label(edited, key, setting):
    ones = [f"training.{label}_weight=1" for label in ("energy", "force", "stress")]
    expected = first_loss(edited(marked()), *ones, f"training.{setting}")
    assert first_loss(edited(marked(**{key: 3})), *ones) == pytest.approx(expected, rel=1e-5)


def test_bad_weights_are_refused(edited):
    with pytest.raises(MLIPError, match=r"frame 1: config_weight is .*-1"):
        make_trainer(edited(marked(config_weight=-1)))
    with pytest.raises(MLIPError, match="names 'liqid', which no training frame has"):
        make_trainer(edited(marked(config_type="liquid")), "data.config_type_weights={liqid: 2}")


def test_lone_atoms_are_estimated_from_cohesive_energies_and_that_is_said(tiny_config, caplog):
    with caplog.at_level("INFO", "torchmlip"):
        model = torchmlip.load(train(tiny_config, "training.epochs=0").model)
    assert "estimated from tabulated cohesive energies" in caplog.text
    assert "data.reference_energies" in caplog.text
    assert model.metadata["estimated_atoms"] == ["Cu", "Au"]
    # EMT counts from the crystals, and has the lone atoms at 3.51 and 3.80 eV.
    found = [model.predict(Atoms(symbol))["energy"] for symbol in ("Cu", "Au")]
    assert np.average(found, weights=[5, 3]) == pytest.approx(3.62, rel=0.1)


def test_only_molecules_get_their_mean_binding(tiny_config, tmp_path):
    assert make_trainer(tiny_config).potential.binding is None
    frames = labelled_clusters(20)
    ase.io.write(tmp_path / "clusters.xyz", frames)
    data = {"train": str(tmp_path / "clusters.xyz"), "reference_energies": {"Cu": 3.51, "Au": 3.8}}
    depths = make_trainer(tiny_config | {"data": data}).potential.statistics.mean_bindings
    errors = [
        sum(data["reference_energies"][x] - depths[x] for x in atoms.symbols) / len(atoms)
        - atoms.get_potential_energy() / len(atoms)
        for atoms in frames
    ]
    assert min(depths.values()) > 1
    assert abs(np.mean(errors)) < 0.02
