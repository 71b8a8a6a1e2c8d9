import re
import sys

import ase.io
import pytest
import torchmlip
from support.programs import REPOSITORY, run, succeeded
from torchmlip.training.config import read_config, with_overrides


def test_the_demo(tmp_path):
    pytest.importorskip("lammps")
    pytest.importorskip("openmm")
    folder = tmp_path / "with space"
    printed = succeeded(
        run("bash", REPOSITORY / "examples/silicon/demo.sh", folder, 0.15, 60)
    ).stdout
    differences = re.findall(r"(LAMMPS|OpenMM) forces differ from ASE's by at most (\S+)", printed)
    assert [float(value) < 1e-4 for _, value in differences] == [True, True]
    assert re.search(r"NVE at \d+ K for 0.06 ps: drift -?\d", printed)
    assert f"The report is {folder}/run/report.html" in printed
    assert (folder / "run/report.html").exists()


CONFIGS = [*REPOSITORY.glob("examples/acetylacetone/*.yaml")]


@pytest.mark.parametrize("config", sorted(CONFIGS), ids=lambda path: path.stem)
def test_the_acetylacetone_configurations_learn(config, real_data, tmp_path, monkeypatch):
    values = read_config(config)
    for name, file in values["data"].items():
        ase.io.write(
            tmp_path / file,
            ase.io.read(real_data / "acac" / file, ":60" if name == "train" else ":20"),
        )
    monkeypatch.chdir(tmp_path)
    metrics = torchmlip.train(with_overrides(values, ["training.epochs=8"])).metrics
    assert metrics["test"]["force_rmse"] < 0.5  # the forces themselves are near 1.05 eV/Å


def test_the_lips_example(real_data, tmp_path):
    pytest.importorskip("lammps")
    example, frames = REPOSITORY / "examples/lips", real_data / "lips/lips.xyz"
    settings = [
        f"data.train={frames}",
        "model.forces=direct",
        "training.epochs=2",
        f"output={tmp_path}",
    ]
    model = torchmlip.train(with_overrides(read_config(example / "leignn.yaml"), settings)).model
    script = [sys.executable, example / "run_dynamics.py", "--picoseconds", 0.05]
    printed = succeeded(run(*script, model, frames, tmp_path / "md")).stdout
    assert "0 of 48 P-S bonds broke in 0.05 ps" in printed
