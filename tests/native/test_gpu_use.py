"""Which GPU is taken and what a step asks of it, as the stand-in counts."""

import json
import re
import sys

import numpy as np
import pytest
import stand_in
from support.devices import needs_kernels
from support.engines import (
    ase_results,
    assert_same_results,
    lammps_input,
    read_snapshot,
    run_lammps,
    snapshot,
)
from support.models import WITHOUT_PLAN
from support.programs import REPOSITORY, run, succeeded
from support.structures import triclinic
from torchmlip.ase import MLIPCalculator
from torchmlip.installation import library_folder

pytestmark = needs_kernels
CASE = "mace-late_envelope"


def counted_run(folder, script, ranks=1, **variables):
    """LAMMPS's output, and each rank's counts."""
    environment = stand_in.environment(report=folder / "counts", **variables)
    output = succeeded(run_lammps(folder, script, ranks, environment)).stdout
    paths = [folder / f"counts.{rank}" for rank in range(ranks)]
    return output, [stand_in.counts_in(path.read_text()) for path in paths]


def test_a_step_of_pace_keeps_to_its_budget():
    script = REPOSITORY / "benchmarks/gpu_step.py"
    found = json.loads(succeeded(run(sys.executable, script, "--json")).stdout)
    assert 10 < found["launches"] <= 30
    assert found["synchronisations"] == 1
    assert found["allocations"] == 0
    assert 10_000 < found["device_bytes_per_atom"] <= 25_000
    # A row of the halo alone has 512 bytes, and an atom's list over 300.
    assert found["bytes_up_per_atom"] < 100 > found["bytes_down_per_atom"]


@pytest.mark.parametrize(
    ("gpus", "more", "taken", "remark"),
    [
        ("80 90", {}, [0, 1, 0], None),
        ("70 75", {}, [1, 1, 1], "GPU 0 (stand-in) is passed over. It is of generation sm_70"),
        ("80 80", {"busy": 0}, [1, 1, 1], "Opening it failed: the device is busy"),
        ("61", {}, [None] * 3, "needs sm_75 or later"),
        ("", {}, [None] * 3, None),
    ],
)
def test_ranks_take_the_usable_gpus_in_turn(model_file, tmp_path, gpus, more, taken, remark):
    script = f"{lammps_input(triclinic(), model_file(CASE))}\nrun 0\n{snapshot('last')}"
    environment = stand_in.environment(report=tmp_path / "counts", gpus=gpus, **more)
    output = succeeded(run_lammps(tmp_path, script, 3, environment)).stdout
    for rank, gpu in enumerate(taken):
        path = tmp_path / f"counts.{rank}"
        opened = re.findall(r"opened (\d)", path.read_text() if path.exists() else "")
        assert opened == ([] if gpu is None else [str(gpu)])
    assert remark in output if remark else "passed over" not in output
    assert f"device: {'cpu' if taken[0] is None else f'cuda:{taken[0]}'} " in output
    atoms, found = read_snapshot(tmp_path, "last")
    assert_same_results(found, ase_results(MLIPCalculator(model_file(CASE)), atoms))


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("case", ["mace-late_envelope", "leignn-capped"])
def test_dynamics_across_new_lists_and_changing_elements(model_file, tmp_path, case, ranks):
    script = f"""{lammps_input(triclinic().repeat((2, 1, 1)), model_file(case))}
neighbor 0.5 bin
velocity all create 1000 1
fix 1 all nve
fix 2 all atom/swap 7 1 1 1e7 ke no types 1 3
run 12
{snapshot("last")}"""
    output, _ = counted_run(tmp_path, script, ranks)
    assert 1 < int(re.search(r"Neighbor list builds = (\d+)", output)[1]) < 12
    atoms, found = read_snapshot(tmp_path, "last")
    assert_same_results(found, ase_results(MLIPCalculator(model_file(case)), atoms))


@pytest.mark.parametrize(("ranks", "waits"), [(1, 2), (2, 4)])
def test_a_new_list_takes_one_more_wait_and_no_memory(model_file, tmp_path, ranks, waits):
    script = f"{lammps_input(triclinic(), model_file(CASE))}\nneigh_modify every 1 check no\nrun"
    before, after = (counted_run(tmp_path, f"{script} {n}", ranks)[1][0] for n in (2, 5))
    assert stand_in.total(after - before, "sync") == 3 * waits
    assert stand_in.total(after - before, "allocation") == 0


def test_sixteen_channels_fill_the_warps(model_file, tmp_path):
    script = f"{lammps_input(triclinic(), model_file(CASE))}\nrun 0"
    counts = counted_run(tmp_path, script, profile=1)[1][0]
    for kernel in ("convolution_forward_f64", "convolution_backward_f64", "polynomial_f64"):
        assert counts[f"threads {kernel}"] == 128
        assert counts[f"lane_instructions {kernel}"] / counts[f"instructions {kernel}"] > 0.85 * 32


def test_a_child_of_fork_is_told_what_to_do(model_file):
    program = """
import os, sys, torchmlip
from support.structures import thin
model = torchmlip.load(sys.argv[1])
os.wait() if os.fork() else model.predict(thin())
"""
    process = run(sys.executable, "-c", program, model_file(CASE), env=stand_in.environment())
    assert "start it by spawn" in process.stderr


def test_the_interior_is_queued_before_the_halo_is_waited_for(model_file, tmp_path):
    """In a slab that is long along x, only the atoms near the two cuts have ghosts."""
    atoms = triclinic().repeat((8, 1, 1))
    atoms.pbc = [True, False, False]
    script = f"""{lammps_input(atoms, model_file(CASE))}
neighbor 0.3 bin
run 0
{snapshot("last")}"""
    _, counts = counted_run(tmp_path, "processors 2 1 1\n" + script, 2)
    for own in counts:
        assert own["sync event"] == 2
        assert own["queued behind an event"] >= 8
    found = read_snapshot(tmp_path, "last")[1]
    expected = MLIPCalculator(model_file(CASE)).get_forces(atoms)
    np.testing.assert_allclose(found["forces"], expected, atol=1e-9)


def test_a_system_too_large_for_one_tile_takes_several(model_file, tmp_path):
    atoms, path = triclinic().repeat((8, 2, 1)), model_file("leignn-vanilla+nmu")
    script = f"{lammps_input(atoms, path)}\nneighbor 0.3 bin\nrun 0\n{snapshot('last')}"
    whole, tiled = (counted_run(tmp_path, script, 2, bytes=x)[1][0] for x in (10**9, 2 * 10**6))
    assert tiled["launch message_forward_f64"] > whole["launch message_forward_f64"]
    expected = MLIPCalculator(path).get_forces(atoms)
    np.testing.assert_allclose(read_snapshot(tmp_path, "last")[1]["forces"], expected, atol=1e-9)


def test_a_committee_with_a_member_that_stays_on_the_cpu(model_file, tmp_path):
    paths = [model_file(CASE), model_file(WITHOUT_PLAN)]
    script = f"{lammps_input(triclinic(), ' '.join(map(str, paths)))}\nrun 0\n{snapshot('last')}"
    output, _ = counted_run(tmp_path, script, 2)
    assert "device: cuda:0" in output
    expected = MLIPCalculator(paths).get_forces(triclinic())
    np.testing.assert_allclose(read_snapshot(tmp_path, "last")[1]["forces"], expected, atol=1e-9)


def test_overlapping_atoms_are_named(model_file, tmp_path):
    script = lammps_input(triclinic(), model_file(CASE)) + "\nset atom 2*3 x 1 y 2 z 3\nrun 0"
    output = run_lammps(tmp_path, script, 1, stand_in.environment()).stdout
    assert "device: cuda:0" in output
    assert "The closest atoms are 2 and 3" in output


def test_too_little_memory_is_explained(model_file, tmp_path):
    script = lammps_input(triclinic(), model_file(CASE)) + "\nreplicate 9 9 9\nrun 0"
    output = run_lammps(tmp_path, script, 1, stand_in.environment(bytes=5_000_000)).stdout
    assert "The GPU is out of memory. Use fewer atoms" in output


@pytest.mark.parametrize(
    ("device", "text"), [("auto", "WARNING"), ("cuda", "ERROR")], ids=["auto", "cuda"]
)
def test_a_file_without_a_plan_says_that_torch_has_no_cuda(model_file, tmp_path, device, text):
    script = lammps_input(triclinic(), model_file(WITHOUT_PLAN)).replace(
        "mlip ", f"mlip device {device}", 1
    )
    output = run_lammps(tmp_path, script, 1, stand_in.environment()).stdout
    assert f"{text}: pair_style mlip: This file runs through torch" in output


IN_TRAINING = """
import json, sys, stand_in, torchmlip
from torchmlip.training.trainer import Trainer
step, waits = Trainer.train_step, []
def counted(trainer):
    stand_in.report()
    step(trainer)
    counts = stand_in.report()
    assert "launch matrix_gradient_f32" in counts or architecture != "ictp"
    waits.append(stand_in.total(counts, "sync"))
    if len(waits) == 3:
        print(waits[-1])
        sys.exit()
Trainer.train_step, architecture = counted, sys.argv[1]
config = json.loads(sys.argv[2])
config["model"] = {"architecture": architecture, "channels": 16, "cutoff": 4.0}
torchmlip.train(config | {"training": {"batch_size": 2, "stress_offset": False}})
"""


@pytest.mark.parametrize("architecture", ["pace", "ictp", "leignn", "gemnet", "mabnet"])
def test_a_training_step_waits_three_times(tiny_config, architecture):
    arguments = [IN_TRAINING, architecture, json.dumps(tiny_config)]
    process = run(sys.executable, "-c", *arguments, env=stand_in.environment(True))
    assert succeeded(process).stdout == "3\n"


def test_the_doctor_launches_a_kernel_on_each_gpu():
    process = run("mlip", "doctor", "--json", env=stand_in.environment(gpus="80 60"))
    findings = [x for x in json.loads(process.stdout)["findings"] if "GPU" in x["name"]]
    assert [x["status"] for x in findings] == ["ok", "problem", "absent"]
    assert "launched a kernel" in findings[0]["found"]
    assert "sm_75 or later" in findings[1]["found"]


def test_the_kernels_are_built_from_sm_75_up_and_those_of_dynamics_do_not_spill():
    tool = stand_in.installed_file("nvidia-cuda-cuobjdump", "bin/cuobjdump")
    for architecture in ("sm_75", "sm_80", "sm_90", "sm_100"):
        options = ["--dump-resource-usage", "-arch", architecture]
        usage = succeeded(run(tool, *options, library_folder() / "kernels.fatbin")).stdout
        stacks = re.findall(r"Function \w+_f(?:32|64):\s+REG:\d+ STACK:(\d+)", usage)
        assert stacks == ["0"] * 50
