"""`mlip data`."""

import json

import ase.io
import numpy as np
import pytest
from ase.units import GPa
from support.samples import read
from torchmlip.cli.mlip import app
from typer.testing import CliRunner


def mlip_data(*arguments):
    return CliRunner().invoke(app, ["data", *map(str, arguments)])


@pytest.fixture
def summary_of(alloy_frames, tmp_path):
    def summary(change, *flags):
        frames = ase.io.read(alloy_frames, ":")
        change(frames)
        ase.io.write(tmp_path / "frames.xyz", frames)
        return json.loads(mlip_data(tmp_path / "frames.xyz", "--json", *flags).stdout)

    return summary


def scale(label, factor):
    def change(frames):
        for atoms in frames:
            atoms.calc.results[label] = atoms.calc.results[label] * factor

    return change


def test_sound_frames_are_counted_and_raise_no_doubt(summary_of, alloy_frames):
    found = summary_of(lambda frames: frames[3].calc.results.pop("stress"))
    assert (found["frames"], found["atoms"]) == (20, {"Cu": 100, "Au": 60})
    assert found["labels"] == {"energy": 20, "forces": 20, "stress": 19}
    assert found["outliers"] == found["duplicates"] == found["doubts"] == []
    distances = [
        x.get_all_distances(mic=True) + 9 * np.eye(8) for x in ase.io.read(alloy_frames, ":")
    ]
    assert min(found["shortest_distances"].values()) == pytest.approx(np.min(distances), abs=1e-4)
    assert "Cu 100, Au 60" in mlip_data(alloy_frames).stdout


def test_outliers_and_duplicates_are_named(summary_of):
    def change(frames):
        frames[2].calc.results["energy"] += 2000
        frames[4].calc.results["forces"][0, 0] = 90
        frames[6].positions[1] = frames[6].positions[0] + 0.5
        frames.append(frames[9])

    found = summary_of(change)
    assert [x["frame"].split()[-1] for x in found["outliers"]] == ["3", "5", "7"]
    assert [(x["frame"][-2:], x["of"][-2:]) for x in found["duplicates"]] == [("21", "10")]


@pytest.mark.parametrize(
    ("factor", "doubts", "fix"),
    [
        (-1, ["opposite sign"], ["--stress-sign", "reversed"]),
        (1 / GPa, ["times those"], ["--stress-unit", "GPa"]),
        (
            -10 / GPa,
            ["no matter has", "opposite sign", "times those"],
            ["--stress-sign=reversed", "--stress-unit=kbar"],
        ),
    ],
)
def test_a_stress_of_the_wrong_sign_or_unit(summary_of, factor, doubts, fix):
    found = summary_of(scale("stress", factor))["doubts"]
    assert all(part in doubt for part, doubt in zip(doubts, found, strict=True))
    assert summary_of(scale("stress", factor), *fix)["doubts"] == []


@pytest.mark.parametrize("name", ["mlearn-si/train.xyz", "mlearn-cu/test.xyz"])
def test_the_same_in_real_sets(real_data, name):
    flags = ([], ["--stress-sign", "reversed"], ["--stress-unit", "GPa"])
    found = [json.loads(mlip_data(real_data / name, "--json", *x).stdout)["doubts"] for x in flags]
    assert list(map(len, found)) == [0, 1, 1]


def test_unlikely_units_are_pointed_out(real_data, alloy_frames):
    assert "such as kcal/mol" in mlip_data(real_data / "md22-ac-ala3-nhme").stderr
    water = real_data / "formats/n2p2/water"
    assert "far apart" in mlip_data(water, "--energy-unit", "eV", "--length-unit", "A").stderr
    assert "unusually close" in mlip_data(alloy_frames, "--length-unit", "Bohr").stderr


def test_a_cell_in_nanometres_is_refused(alloy_frames, tmp_path):
    atoms = ase.io.read(alloy_frames).repeat(8)
    atoms.set_cell(atoms.cell / 10, scale_atoms=True)
    ase.io.write(tmp_path / "small.xyz", atoms)
    result = mlip_data(tmp_path / "small.xyz")
    assert result.exit_code == 1
    assert "frame 1: An atom has more than 10000 neighbours" in result.stderr


@pytest.mark.parametrize(
    "name", ["ase/MoS2.traj", "ase/ch3_cu.traj", "ase/oxides.db", "vasp", "spice", "cp2k", "extxyz"]
)
def test_the_output_holds_the_same_labels_under_ases_names(real_data, tmp_path, name):
    source, output = real_data / "formats" / name, tmp_path / "clean.xyz.gz"
    assert mlip_data(source, "--output", output).exit_code == 0
    for old, new, atoms in zip(read(source), read(output), ase.io.read(output, ":"), strict=True):
        assert old.labels.energy == new.labels.energy == atoms.get_potential_energy()
        np.testing.assert_allclose(atoms.get_forces(), old.labels.forces, atol=1e-8)
        assert np.array_equal(old.atoms.arrays.get("fixed"), new.atoms.arrays.get("fixed"))
        if old.labels.stress is not None:
            np.testing.assert_allclose(atoms.get_stress(voigt=False), old.labels.stress, atol=1e-12)


def test_mistakes_lose_nothing(alloy_frames, tmp_path):
    content, output = alloy_frames.read_text(), tmp_path / "clean.xyz"
    assert "would be lost" in mlip_data(alloy_frames, "--output", alloy_frames).stderr
    assert (
        "--energy-unit cannot be 'kcal'" in mlip_data(alloy_frames, "--energy-unit", "kcal").stderr
    )
    output.write_text("earlier")
    (tmp_path / "bad.xyz").write_text(content + "garbage\n")
    assert "frame 21, line 201" in mlip_data(tmp_path / "bad.xyz", "--output", output).stderr
    assert (output.read_text(), alloy_frames.read_text()) == ("earlier", content)
