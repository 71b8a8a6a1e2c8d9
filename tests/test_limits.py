"""Input beyond the stated limits is refused at once, and so is a wrong argument."""

import numpy as np
import pytest
import torch
import torchmlip
from ase.build import bulk
from support.engines import topology_of
from support.structures import ethanol
from torchmlip import MLIPError, machine
from torchmlip.ase import MLIPCalculator
from torchmlip.training.yaml_files import read_config, with_overrides

BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(2000))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("data: " + "[" * 5000 + "]" * 5000, "line 1: .*20 levels"),
        (CHAIN, "20 levels"),
        (BOMB, "200,000 values"),
        ("data: &a [*a]", "200,000 values"),
        ("#" * 10_000_001, "too large"),
    ],
    ids=["brackets", "chain", "bomb", "ring", "size"],
)
def test_yaml(tmp_path, text, message):
    (tmp_path / "job.yaml").write_text(text)
    with pytest.raises(MLIPError, match=message):
        read_config(tmp_path / "job.yaml")


def test_aliases_within_the_limits_and_brackets_on_the_command_line(tmp_path):
    (tmp_path / "job.yaml").write_text("data: {train: &files [a, b], test: *files}")
    assert read_config(tmp_path / "job.yaml")["data"]["test"] == ["a", "b"]
    with pytest.raises(MLIPError, match="20 levels"):
        with_overrides({}, ["data.train=" + "[" * 5000 + "]" * 5000])


def test_a_structure_that_cannot_fit(model_file, monkeypatch):
    monkeypatch.setattr(machine, "usable_memory", lambda: 1e7)
    with pytest.raises(MLIPError, match=r"16,000 atoms needs at least 0\.0\d+ GB"):
        torchmlip.load(model_file()).predict(bulk("C").repeat(20))


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step\n", {"job/cpu.max": "100000 100000", "job/step/cpu.max": "max 100000"}),
        (
            "3:cpu,cpuacct:/job\n",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
        ),
    ],
)
def test_the_limits_of_a_control_group(tmp_path, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    files |= {"proc/self/cgroup": groups + "0::/\n", "sys/fs/cgroup/memory.max": "1000000"}
    cores, memory = torch.ops.torchmlip.usable_cores, torch.ops.torchmlip.usable_memory
    unlimited = memory(str(tmp_path))
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores(str(tmp_path)) == 1
    assert 1e6 <= memory(str(tmp_path)) < unlimited


def test_wrong_arguments(model_file, tmp_path):
    from torchmlip import lammps, openmm

    model, new, topology = model_file(), tmp_path / "new.pt", topology_of(ethanol())
    calls = [
        lambda x: torchmlip.load(x),
        lambda x: torchmlip.load(model, x),
        lambda x: torchmlip.load(model).predict(x),
        lambda x: torchmlip.train(x),
        lambda x: torchmlip.train({"data": x}),
        lambda x: torchmlip.deploy(x, new),
        lambda x: torchmlip.deploy(model, x),
        lambda x: torchmlip.deploy(model, new, dtype=x),
        lambda x: torchmlip.deploy(model, new, elements=x),
        lambda x: torchmlip.import_mace(x, new),
        lambda x: MLIPCalculator(x),
        lambda x: lammps.create(x),
        lambda x: lammps.create(comm=x),
        lambda x: openmm.create_system(x, topology),
        lambda x: openmm.create_system(model, x),
        lambda x: openmm.create_force(model, topology, x),
        lambda x: openmm.create_force(model, topology, backend=x),
    ]
    for call in calls:
        for wrong in (1.5, [1.5], torch.float32, "a\0b", np.ones((2, 2))):
            with pytest.raises(MLIPError):
                call(wrong)
