"""What training makes of the frames that it is given."""

import gc
import os
import tracemalloc

import ase.io
import numpy as np
import pytest
import torch
import torchmlip
from ase import Atoms
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from support.training import make_trainer, train
from torchmlip import MLIPError
from torchmlip.training.config import resolve_config
from torchmlip.training.dataset import load_dataset
from torchmlip.training.predictions import predict
from torchmlip.training.yaml_files import with_overrides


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

    fitted = make_trainer(edited(change), "data.lone_atoms=fitted").dataset.statistics
    assert fitted.reference_energies == pytest.approx([-2000.5, -7])
    estimated = make_trainer(edited(change)).dataset.statistics
    assert estimated.reference_energies == pytest.approx([-2000.5 + 3.5, -7 + 3.8], abs=0.4)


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


def test_direct_forces_cannot_learn_stresses_and_say_so(tiny_config, caplog):
    config = {**tiny_config, "model": {"architecture": "leignn", "forces": "direct"}}
    make_trainer(config)
    assert "that of 20 frames is not used" in caplog.text
    with pytest.raises(MLIPError, match="no stress to train"):
        make_trainer(config, "training.stress_weight=1")


def labelled(atoms, energy, **others):
    atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=0 * atoms.positions, **others)
    return atoms


def test_a_wrong_reference_energy_of_a_rare_element_is_caught(edited):
    def change(frames):
        frames[0] = labelled(frames[0].repeat(3), 27 * frames[0].get_potential_energy())
        frames[0].symbols[0] = "Ag"
        labelled(frames[0], frames[0].calc.results["energy"])

    config = with_overrides(edited(change), ["data.valid=0"])
    make_trainer(config, "data.reference_energies={Cu: 3.5, Au: 3.8, Ag: 3}")
    with pytest.raises(MLIPError, match=r"\+2\d\d\d eV for each Ag atom"):
        make_trainer(config, "data.reference_energies={cu: 3.5, AU: 3.8, Ag: -2500}")


@pytest.mark.parametrize(
    "architecture", ["pace", "ictp", "gemnet", "mabnet", "leignn", "mace", "nequip"]
)
def test_frames_without_edges_or_disorder_train(edited, architecture):
    def change(frames):
        last_alone = bulk("Cu", cubic=True) + Atoms("Au", [[2, 2, 14]])
        last_alone.cell[2, 2] = 24
        frames[4:] = [
            labelled(Atoms("Cu"), 3.5),
            labelled(Atoms("Au"), 3.8),
            labelled(Atoms("CuAu", [[0, 0, 0], [10, 0, 0]]), 7.3),
            labelled(bulk("Cu"), 0.0, stress=np.zeros(6)),
            labelled(last_alone, 6.0),
        ]

    config = edited(change) | {"model": {"architecture": architecture, "channels": 8, "cutoff": 4}}
    config["model"] |= {"global": False} if architecture == "leignn" else {}
    trainer = make_trainer(config, "training.batch_size=1", "data.valid=0")
    for _ in range(9):
        trainer.train_step()
    assert np.isfinite(trainer.recent_losses).all()
    dimer = trainer.dataset.batch([trainer.dataset.train[6]])
    energies, forces, _ = predict(trainer.potential, dimer, False, False)
    assert (float(energies), float(forces.abs().max())) == pytest.approx((7.3, 0), abs=1e-5)


def test_molecules_slabs_and_crystals_share_a_batch(edited):
    def change(frames):
        frames[0].pbc, frames[1].pbc = False, [True, True, False]
        for atoms in frames[:2]:
            atoms.calc.atoms = atoms.copy()

    trainer = make_trainer(edited(change), "data.valid=0", "training.dtype=float64")
    frames = list(trainer.dataset.train.subset(np.arange(3)))
    assert [frame.labels.stress is None for frame in frames] == [True, False, False]
    trainer.potential.eval()  # in training, only the larger batch would use radial tables
    alone = predict(trainer.potential, trainer.dataset.batch(frames[:1]), False, False)
    frames[0].atoms.positions += 1000
    together = predict(trainer.potential, trainer.dataset.batch(frames), True, False)
    torch.testing.assert_close(together.energies[:1], alone.energies)
    torch.testing.assert_close(together.forces[:8], alone.forces)


def test_a_stress_of_the_wrong_sign_is_warned_of_before_training(tiny_config, caplog):
    make_trainer(tiny_config)
    assert "opposite sign" not in caplog.text
    make_trainer(tiny_config, "data.stress_sign=reversed")
    assert "opposite sign" in caplog.text


def test_fixed_atoms_can_stay_out_of_the_loss(edited):
    def spoil(force):
        def change(frames):
            for atoms in frames:
                atoms.set_constraint(FixAtoms([1]))
                atoms.calc.results["forces"][1] = force

        return edited(change)

    def first_loss(config, *overrides):
        trainer = make_trainer(config, *overrides)
        trainer.train_step()
        return trainer.recent_losses[0]

    excluded = [first_loss(spoil(force), "data.fixed_atoms=exclude") for force in (0.5, 5.0)]
    assert excluded[0] == excluded[1] < first_loss(spoil(5.0))


def test_the_kinetic_stress_of_cp2k_is_trained_only_on_request(real_data, tiny_config):
    config = {**tiny_config, "data": {"train": str(real_data / "formats/cp2k/water-md")}}
    assert make_trainer(config).dataset.train[0].labels.stress is None
    assert make_trainer(config, "data.stress_key=stress").dataset.train[0].labels.stress is not None


def test_memory_does_not_follow_the_frames(tiny_config, alloy_frames, tmp_path):
    frames, peaks = ase.io.read(alloy_frames, ":"), []
    for atoms in frames:
        del atoms.calc.results["stress"]
    ase.io.write(tmp_path / "few.xyz", frames)
    # Both of the larger sets fill whole blocks, and the lists in which Python keeps freed objects.
    for copies in (1, 125, 375):
        (tmp_path / "many.xyz").write_text((tmp_path / "few.xyz").read_text() * copies)
        config = resolve_config(
            with_overrides(tiny_config, [f"data.train={tmp_path / 'many.xyz'}"])
        )
        gc.collect()
        tracemalloc.start()
        load_dataset(config)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[2] - peaks[1]) / 5000 < 150  # bytes for each frame, whose numbers take 680
