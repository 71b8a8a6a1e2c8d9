"""What trained models do far below the distances and above the densities of their frames."""

import ase.io
import numpy as np
import pytest
import torch
import torchmlip
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from support.models import batch_of
from support.training import make_trainer, train
from torchmlip.deployment.trained import read_trained
from torchmlip.fitness.scans import check_dimers, scaled_energies

WALL = "training.short_range=wall"


@pytest.mark.parametrize(
    "architecture", ["pace", "ictp", "gemnet", "mabnet", "leignn", "mace", "nequip"]
)
def test_no_pair_has_a_hole_at_short_range(tiny_config, alloy_frames, architecture):
    config = {**tiny_config, "model": {"architecture": architecture, "channels": 8, "cutoff": 4}}
    epochs = 100 if architecture in ("ictp", "mabnet", "mace") else 40
    model = torchmlip.load(train(config, f"training.epochs={epochs}").model)
    assert check_dimers(model, ["Au", "Cu"]).status == "pass"
    assert model.metadata["shortest_distances"].keys() == {"Au-Au", "Au-Cu", "Cu-Cu"}
    squeezed, energies = ase.io.read(alloy_frames), []
    for _ in range(4):
        squeezed.set_cell(0.8 * squeezed.cell, scale_atoms=True)
        energies.append(model.predict(squeezed[:2])["energy"])
    assert energies == sorted(energies)
    crystal = ase.io.read(alloy_frames)
    energies = scaled_energies(model, crystal, 0.8 ** np.arange(6)).tolist()
    assert energies == sorted(energies)


def test_the_handover_follows_frames_of_low_density_too(tiny_config):
    statistics = make_trainer(tiny_config, "model.cutoff=3.5").dataset.statistics
    assert statistics.density_onset == pytest.approx(1.05 * statistics.trained_densities[1], 1e-3)
    assert statistics.density_onset < 0.6


@pytest.mark.parametrize("seed", range(4))
def test_a_squeezed_crystal_has_no_hole_whatever_the_weights(tiny_config, alloy_frames, seed):
    """Without the wall, these models swing by millions of eV in either direction."""
    settings = ["model.architecture=ictp", f"training.seed={seed}", WALL]
    model = torchmlip.load(train(tiny_config, *settings).model)
    atoms = ase.io.read(alloy_frames)
    energies = [model.predict(atoms)["energy"]]
    for _ in range(5):
        atoms.set_cell(0.8 * atoms.cell, scale_atoms=True)
        energies.append(model.predict(atoms)["energy"])
    assert energies == sorted(energies)


def test_the_wall_starts_at_twice_the_crowding_of_the_frames(tiny_config):
    trainer = make_trainer(tiny_config, WALL)
    wall, frames = trainer.potential.core.barrier, trainer.dataset.train
    batch = batch_of(trainer.potential, [frame.atoms for frame in frames])
    highest = wall.density(batch.vectors.float(), batch.graph).max().item()
    assert wall.limit == pytest.approx(2 * highest, abs=1e-3)
    assert wall.height == 10
    assert make_trainer(tiny_config, "model.zbl=false").potential.core is None


def repulsive_dimers(path, with_forces):
    """Returns the highest energy per atom."""
    dimers = []
    for length in np.linspace(1.0, 3.0, 21):
        atoms, energy = Atoms("Cu2", [[0, 0, 0], [length, 0, 0]]), 4000 * np.exp(-3 * length)
        forces = 3 * energy * np.array([[-1, 0, 0], [1, 0, 0]]) if with_forces else None
        atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=forces)
        dimers.append(atoms)
    ase.io.write(path, dimers)
    return dimers[0].get_potential_energy() / 2


@pytest.mark.parametrize("with_forces", [True, False])
def test_the_wall_stands_above_repulsive_frames(tiny_config, tmp_path, with_forces):
    highest = repulsive_dimers(tmp_path / "dimers.xyz", with_forces)
    data = {"train": str(tmp_path / "dimers.xyz"), "valid": str(tmp_path / "dimers.xyz")}
    trainer = make_trainer(
        tiny_config | {"data": data}, f"training.force_weight={int(with_forces)}", WALL
    )
    assert trainer.potential.core.barrier.height > 1.5 * highest > 100


def fine_tuned_on_dimers(tiny_config, folder, *settings):
    """The statistics before and after."""
    repulsive_dimers(folder / "dimers.xyz", True)
    start = train(tiny_config, "training.epochs=0", *settings).model
    trainer = make_trainer(
        tiny_config,
        f"training.start_from={start}",
        f"data.train={folder / 'dimers.xyz'}",
        f"output={folder / 'tuned'}",
    )
    return read_trained(start)[0].statistics, trainer.dataset.statistics


def test_fine_tuning_moves_the_wall_out_and_never_in(tiny_config, tmp_path):
    before, after = fine_tuned_on_dimers(tiny_config, tmp_path, WALL)
    assert after.crowding_limit == before.crowding_limit
    assert after.wall_height > before.wall_height


def test_fine_tuning_moves_the_onsets_out_and_never_in(tiny_config, tmp_path):
    before, after = fine_tuned_on_dimers(tiny_config, tmp_path)
    assert after.density_onset == before.density_onset
    assert after.contact_onsets == before.contact_onsets | {"Cu-Cu": 0.95}
    assert after.smoothing_length == before.smoothing_length > 2


@pytest.mark.parametrize("architecture", ["pace", "ictp", "mace"])
def test_radial_functions_start_smooth(tiny_config, architecture):
    config = tiny_config | {"model": {"architecture": architecture, "channels": 8}}
    lengths, pairs = torch.linspace(2.0, 4.5, 100), torch.zeros(100, dtype=torch.long)

    def roughness(smooth):
        network = make_trainer(config, f"training.smooth_radial={smooth}").potential.network
        slopes = network.radial.functions(lengths, pairs)[0].detach().diff(dim=0)
        return slopes.diff(dim=0).norm() / slopes.norm()

    assert roughness("true") < 0.6 * roughness("false")
