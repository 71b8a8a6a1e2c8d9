import re
import sys

import ase.io
import numpy as np
import pytest
import torchmlip
from ase.build import bulk
from ase.units import GPa
from support.programs import REPOSITORY, run, succeeded
from torchmlip.ase import MLIPCalculator
from torchmlip.learning.loop import read_starts
from torchmlip.learning.settings import resolve_learn_config
from torchmlip.training.yaml_files import read_config, with_overrides


def test_the_demo(tmp_path):
    pytest.importorskip("lammps")
    pytest.importorskip("openmm")
    folder = tmp_path / "with space"
    printed = succeeded(
        run("bash", REPOSITORY / "examples/silicon/demo.sh", folder, 10, 60, "training.epochs=3")
    ).stdout
    differences = re.findall(r"(LAMMPS|OpenMM) forces differ from ASE's by at most (\S+)", printed)
    assert [float(value) < 1e-4 for _, value in differences] == [True, True]
    assert abs(float(re.search(r"NVE at \d+ K for 0.06 ps: drift (\S+)", printed)[1])) < 0.6
    model, errors, forces = torchmlip.load(folder / "model.pt"), 0, 0
    for atoms in ase.io.read(folder / "test.xyz", ":"):
        errors += ((model.predict(atoms)["forces"] - atoms.get_forces()) ** 2).sum()
        forces += (atoms.get_forces() ** 2).sum()
    assert (errors / forces) ** 0.5 < 0.1
    assert f"The report is {folder}/run/report.html" in printed
    assert (folder / "run/report.html").exists()


CONFIGS = [*REPOSITORY.glob("examples/acetylacetone/*.yaml")]
# LEIGNN starts slowly: after eight epochs its dynamics hold for only some seeds and processors.
EPOCHS = {"gemnet": 8, "ictp": 8, "leignn": 32, "mabnet": 8}
# A fifth above what each reaches. The forces themselves are near 1.05 eV/Å.
FORCE_ERRORS = {"gemnet": 0.19, "ictp": 0.17, "leignn": 0.16, "mabnet": 0.36}


@pytest.mark.parametrize("config", sorted(CONFIGS), ids=lambda path: path.stem)
def test_the_acetylacetone_configurations_learn(config, real_data, tmp_path, monkeypatch):
    values = read_config(config)
    for name, file in values["data"].items():
        ase.io.write(
            tmp_path / file,
            ase.io.read(real_data / "acac" / file, ":60" if name == "train" else ":20"),
        )
    monkeypatch.chdir(tmp_path)
    settings = [f"training.epochs={EPOCHS[config.stem]}", "training.batch_size=5"]
    result = torchmlip.train(with_overrides(values, settings))
    assert result.metrics["test"]["force_rmse"] < FORCE_ERRORS[config.stem]
    script = [sys.executable, config.with_name("run_nve.py"), "--picoseconds", 0.05]
    printed = succeeded(run(*script, result.model, values["data"]["test"])).stdout
    assert float(re.search(r"fluctuation (\S+)", printed)[1]) < 0.15  # kT is 26 meV
    assert 220 < float(re.search(r"NVE at (\d+) K", printed)[1]) < 420


def test_the_lips_example(real_data, tmp_path):
    pytest.importorskip("lammps")
    example, frames = REPOSITORY / "examples/lips", real_data / "lips/lips.xyz"
    settings = [
        f"data.train={frames}",
        "model.forces=direct",
        "training.epochs=2",
        f"output={tmp_path}",
    ]
    result = torchmlip.train(with_overrides(read_config(example / "leignn.yaml"), settings))
    forces = [atoms.get_forces() for atoms in ase.io.read(frames, "::10")]
    assert result.metrics["valid"]["force_rmse"] < 0.5 * np.std(forces)
    script = [sys.executable, example / "run_dynamics.py", "--picoseconds", 0.05]
    printed = succeeded(run(*script, result.model, frames, tmp_path / "md")).stdout
    assert "0 of 48 P-S bonds broke in 0.05 ps" in printed
    mean, longest = map(float, re.search(r"length was (\S+) Å.*longest (\S+) Å", printed).groups())
    assert (mean, longest) == (pytest.approx(2.06, abs=0.03), pytest.approx(2.25, abs=0.15))


def last_numbers(folder, name, start, **variables):
    """Runs an input on two ranks. Returns the numbers in its closing line."""
    options = [word for item in variables.items() for word in ("-var", *item)]
    script = REPOSITORY / "examples/lammps" / name
    printed = succeeded(run("mpirun", "-np", 2, "lmp", "-in", script, *options, cwd=folder)).stdout
    (line,) = (line for line in printed.splitlines() if line.startswith(start))
    return [float(word) for word in re.findall(r"(?<= )-?\d[\d.]*", line)]


def test_nve(silicon_models, tmp_path):
    *_, drift = last_numbers(tmp_path, "in.nve", "NVE", model=silicon_models[0], steps=300)
    assert abs(drift) < 0.05


def test_melt(silicon_models, tmp_path):
    kelvin, density, neighbors = last_numbers(
        tmp_path, "in.melt", "At", model=silicon_models[0], steps=800
    )
    assert 2000 < kelvin < 3400
    assert 2.1 < density < 2.6  # the superheated crystal has 2.2, and the liquid 2.5
    assert 3.9 < neighbors < 6.5


def test_elastic_constants_equal_those_from_ase(silicon_models, tmp_path):
    lattice, c11, c12, c44 = last_numbers(tmp_path, "in.elastic", "a =", model=silicon_models[0])
    calculator, stresses = MLIPCalculator(silicon_models[0]), []
    for strain in (0.005, -0.005):
        atoms = bulk("Si", a=lattice, cubic=True)
        atoms.set_cell(atoms.cell * [1 + strain, 1, 1], scale_atoms=True)
        stresses.append(calculator.get_stress(atoms) / GPa)
    assert lattice == pytest.approx(5.47, abs=0.03)  # that of PBE
    assert [c11, c12] == pytest.approx((stresses[0] - stresses[1])[:2] / 0.01, abs=0.5)
    assert [c11, c12, c44] == pytest.approx([153, 57, 74], rel=0.35)  # those of the frames' DFT


def test_the_vacancy_energy_is_below_the_unrelaxed_one(silicon_models, tmp_path):
    count, energy = last_numbers(tmp_path, "in.vacancy", "A vacancy", model=silicon_models[0])
    lattice, *_ = last_numbers(tmp_path, "in.elastic", "a =", model=silicon_models[0])
    crystal = bulk("Si", a=lattice, cubic=True).repeat(2)
    whole, holed = map(
        MLIPCalculator(silicon_models[0]).get_potential_energy, (crystal, crystal[1:])
    )
    assert count == 63
    assert 2 < energy < holed - whole * 63 / 64


def test_hybrid(silicon_models, tmp_path):
    found = last_numbers(tmp_path, "in.hybrid", "Energy in", model=silicon_models[0], steps=100)
    total, silicon, argon = found
    assert argon < 0
    assert total == pytest.approx(silicon + argon, abs=1e-3)


def test_the_committee_selects_frames_and_stops(silicon_models, tmp_path):
    models = " ".join(map(str, silicon_models))
    limits = {"steps": 3000, "select": 0.07, "stop": 0.15}
    found = last_numbers(tmp_path, "in.committee", "Ended", models=models, **limits)
    step, deviation = found
    assert step < 3000
    assert deviation >= 0.15
    frames = ase.io.read(tmp_path / "selected.dump", ":", format="lammps-dump-text")
    assert 0 < len(frames) <= step // 50
    assert all(frame.arrays["f_deviation"].max() >= 0.07 for frame in frames)


@pytest.mark.parametrize(
    "config", sorted(REPOSITORY.glob("examples/learning/*.yaml")), ids=lambda path: path.stem
)
def test_the_configurations_of_mlip_learn_are_valid(config, monkeypatch):
    monkeypatch.chdir(config.parent)
    resolved = resolve_learn_config(read_config(config))
    assert resolved.output.name == config.stem
    if config.stem != "lips":  # its structure is the user's
        assert len(read_starts(resolved)[0]) == {"silicon": 8, "molecule": 12}.get(config.stem, 32)


def test_a_new_head_learns_the_charges(real_data):
    frames = (real_data / "spice-dipeptides" / name for name in ("val.xyz", "test.xyz"))
    printed = succeeded(
        run("python", REPOSITORY / "examples/modules/charges.py", *frames, 6)
    ).stdout
    by_element, *_, learned = map(float, re.findall(r"test MAE (\S+) e", printed))
    assert learned < 0.6 * by_element
