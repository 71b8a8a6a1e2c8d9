"""A file with a wrong bit is refused, or holds the same model."""

import zipfile

import numpy as np
import pytest
import torch
import torchmlip
from support.engines import lammps_input, run_lammps
from support.programs import REPOSITORY
from support.structures import ethanol, triclinic
from torchmlip import MLIPError
from torchmlip.deployment.trained import read_trained


def damaged(source, target, count):
    """Half of the bits lie in the archive's directory, which no checksum covers."""
    content, generator = source.read_bytes(), np.random.default_rng(0)
    with zipfile.ZipFile(source) as archive:
        directory = archive.start_dir
    for index in range(count):
        changed = bytearray(content)
        changed[generator.integers(directory * (index % 2), len(content))] ^= 1 << index // 2 % 8
        target.write_bytes(changed)
        yield target


def outcomes(files, read):
    found = []
    for file in files:
        try:
            found.append(read(file))
        except MLIPError as error:
            assert str(file) in str(error)
    return found


def test_a_model_file(model_file, tmp_path):
    def forces(path):
        return torchmlip.load(path).predict(ethanol())["forces"].tolist()

    loaded = outcomes(damaged(model_file(), tmp_path / "model.pt", 48), forces)
    assert loaded == [forces(model_file())] * len(loaded)
    assert len(loaded) < 30


def test_a_checkpoint(tmp_path):
    source = REPOSITORY / "tests/release/format_1/pace/checkpoint.pt"
    loaded = outcomes(
        damaged(source, tmp_path / "checkpoint.pt", 160), lambda x: read_trained(x)[0]
    )
    for trained in loaded:
        torch.testing.assert_close(trained.weights, read_trained(source)[0].weights, rtol=0, atol=0)
    assert len(loaded) < 120


def test_lammps(model_file, tmp_path):
    pytest.importorskip("lammps")
    content = bytearray(model_file().read_bytes())
    with zipfile.ZipFile(model_file()) as archive:
        largest = max(
            (x for x in archive.infolist() if "/data/" in x.filename), key=lambda x: x.file_size
        )
    content[largest.header_offset + largest.file_size // 2] ^= 1
    (tmp_path / "model.pt").write_bytes(content)
    printed = run_lammps(tmp_path, lammps_input(triclinic(), "model.pt")).stdout
    assert "model.pt is damaged: data/" in printed
