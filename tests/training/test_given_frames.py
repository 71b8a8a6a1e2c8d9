"""`torchmlip.train` on frames that a program holds."""

import ase.io
import numpy as np
import pytest
import torch
import torchmlip
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from support.graphs import as_data
from support.structures import labelled_alloys
from torch_geometric.data import Batch, InMemoryDataset
from torchmlip import MLIPError
from torchmlip.data.in_memory import holds_frames, save_frames
from torchmlip.data.options import ReadOptions
from torchmlip.data.reading import FrameReader


def read_back(frames, folder, **options):
    path = save_frames(frames, folder, "data.train")
    return list(FrameReader([str(path)], ReadOptions(**options)))


def test_atoms_train_as_their_file_does(tiny_config, alloy_frames, tmp_path):
    tiny_config["training"]["epochs"] = 1
    expected = torchmlip.train(tiny_config).metrics
    frames, folder = ase.io.read(alloy_frames, ":"), tmp_path / "given"
    config = tiny_config | {"data": {"train": frames, "test": frames[:2]}, "output": folder}
    found = torchmlip.train(config).metrics
    assert found["valid"] == expected["valid"] and found["test"]["frames"] == 2
    saved = sorted((folder / "frames").iterdir())
    with pytest.raises(MLIPError, match="already holds"):
        torchmlip.train(config | {"data": {"train": frames[1:]}})
    assert sorted((folder / "frames").iterdir()) == saved
    assert str(saved[1]) in (folder / "config.yaml").read_text()


def test_frames_alone_are_a_job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unlabelled = [atoms.copy() for atoms in labelled_alloys(2)]
    with pytest.raises(MLIPError, match="No frame of runs/pace/frames/train-"):
        torchmlip.train(unlabelled)


@pytest.mark.parametrize(("energy", "forces"), [("energy", "forces"), ("y", "force")])
def test_a_data_set_keeps_its_labels(energy, forces, tmp_path):
    frames, graphs = labelled_alloys(3), []
    for atoms in frames:
        graphs.append(data := as_data(atoms))
        data[energy], data[forces] = data.pop("energy")[None], data.pop("forces")
        data.stress = torch.tensor(atoms.get_stress(voigt=False))[None]
        data.edge_index, data.config_type = torch.zeros(2, 5).long(), "alloy"
    data_set = InMemoryDataset()
    data_set._data, data_set.slices = data_set.collate(graphs)
    assert holds_frames(data_set)
    for frame, atoms in zip(read_back(data_set, tmp_path), frames, strict=True):
        assert frame.labels.energy == atoms.get_potential_energy() and frame.config_type == "alloy"
        assert frame.atoms.pbc.all() and np.array_equal(frame.atoms.cell, atoms.cell)
        np.testing.assert_allclose(frame.labels.forces, atoms.get_forces(), atol=1e-8)
        np.testing.assert_allclose(frame.labels.stress, atoms.get_stress(voigt=False), atol=1e-12)


def test_fixed_atoms_keep_their_forces(tmp_path):
    (atoms,) = labelled_alloys(1)
    raw = atoms.get_forces()
    atoms.set_constraint(FixAtoms([0]))
    np.testing.assert_allclose(read_back(atoms, tmp_path)[0].labels.forces, raw, atol=1e-8)
    (frame,) = read_back(atoms, tmp_path, fixed_atoms="exclude")
    assert frame.atoms.arrays["fixed"].tolist() == [True] + [False] * 7


def test_the_results_of_another_structure_are_no_labels(tmp_path):
    frames, calculator = labelled_alloys(2), EMT()
    for atoms in frames:
        atoms.calc = calculator
        atoms.get_forces()
    with pytest.raises(MLIPError, match=r"data\.train, frame 1: Its calculator holds no results"):
        save_frames(frames, tmp_path, "data.train")


def test_what_is_no_frame(tmp_path):
    graphs = [as_data(atoms) for atoms in labelled_alloys(2)]
    for frames, message in (
        ([Batch.from_data_list(graphs)], "not its loader"),
        ([graphs[0], object()], "frame 2: .* lacks 'z' or 'pos'"),
        ([graphs[0].clone().update({"forces": torch.zeros(3, 8)})], r"not \[atoms, 3\]"),
        (iter([]), "holds no frame"),
    ):
        with pytest.raises(MLIPError, match=message):
            save_frames(frames, tmp_path, "data.train")
    assert not any(map(holds_frames, ["a.xyz", ["a.xyz", tmp_path], 0.1, None, {"H": 0.0}, []]))
