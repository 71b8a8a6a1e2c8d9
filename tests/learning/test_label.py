import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torchmlip
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from support.commands import error_of, invoke, json_of
from support.programs import run, succeeded
from support.structures import labelled_alloys, pure_frames
from torchmlip import MLIPError
from torchmlip.data.frames import Labels
from torchmlip.learning.label_file import opened_labels

# In threads, a test need not wait for a new process to import its packages.
MOODY = "label own:Moody in.xyz --output out.xyz --executor own:threads --workers 1"


def write_frames(*moods):
    frames = [atoms.copy() for atoms in labelled_alloys(len(moods))]
    for atoms, mood in zip(frames, moods, strict=True):
        atoms.info["mood"] = mood
    ase.io.write("in.xyz", frames)


def calls():
    return len(Path("calls").read_text().split())


def assert_labels_of_emt(count):
    frames = ase.io.read("out.xyz", ":")
    assert len({atoms.info["structure_id"] for atoms in frames}) == len(frames) == count
    for atoms in frames:
        for name, value in atoms.calc.results.items():
            np.testing.assert_allclose(value, EMT().get_property(name, atoms), atol=1e-7)
        assert atoms.calc.results.keys() == {"energy", "forces", "stress"}


def test_failures_are_reported_and_skipped_and_nothing_is_computed_twice(here):
    write_frames("good", "raises", "crashes", "overflows", "good")
    command = ["mlip", "label", "own:Moody", "in.xyz", "in.xyz", "--output", "out.xyz"]
    process = succeeded(run(*command))
    assert process.stdout.startswith("2 computed, 5 known already, 3 failed\n")
    for number, cause in ((2, "SCF <not> converged"), (3, "crashed"), (4, "not finite")):
        (line,) = (x for x in process.stderr.splitlines() if f"frame {number} is skipped" in x)
        assert cause in line
    assert "chatter" not in process.stdout + process.stderr
    assert "chatter" in (here / "out.calculations/output.log").read_text()
    assert {x.info["labelled_by"] for x in ase.io.read("out.xyz", ":")} == {"moody"}

    again = json_of(MOODY)
    assert (again["computed"], again["known"], again["failed_before"], calls()) == (0, 2, 3, 5)
    (here / "mended").touch()
    assert (json_of(f"{MOODY} --retry-failed")["computed"], calls()) == (3, 8)
    assert not list(here.glob("out.calculations/*/failure.txt"))
    assert_labels_of_emt(5)


def test_a_calculator_that_always_fails_is_an_error_and_may_be_mended(here):
    write_frames("raises", "raises")
    assert "All 2 calculation(s) failed, the first with RuntimeError: SCF" in error_of(MOODY)
    assert not (here / "out.xyz").exists()
    (here / "mended").touch()
    assert json_of(MOODY)["computed"] == 2


def test_frames_of_any_size_are_labelled_in_any_order(here):
    ase.io.write("in.xyz", [labelled_alloys(1)[0].copy()[:size] for size in (8, 3, 5, 1)])
    json_of(MOODY)
    assert_labels_of_emt(4)


def test_old_labels_weights_and_constraints_do_not_reach_the_new_ones(here):
    (atoms,) = labelled_alloys(1)
    atoms.calc.results["forces"] += 1.0
    atoms.info.update(REF_energy=5.0, config_forces_weight=0.0)
    atoms.set_constraint(FixAtoms([0, 1]))
    ase.io.write("in.xyz", atoms)
    json_of(MOODY)
    assert_labels_of_emt(1)
    json_of("data out.xyz --output clean.xyz")
    clean = ase.io.read("clean.xyz")
    assert clean.get_potential_energy() == pytest.approx(EMT().get_potential_energy(clean))
    np.testing.assert_allclose(clean.get_forces(), EMT().get_forces(clean), atol=1e-7)


def test_the_energy_is_the_free_one_and_each_calculation_has_a_folder(here):
    write_frames("good", "good")
    assert "smeared gives no stress" in invoke(MOODY.replace("Moody", "Smeared")).stderr
    for atoms in ase.io.read("out.xyz", ":"):
        assert atoms.get_potential_energy() == pytest.approx(EMT().get_potential_energy(atoms) - 1)
        assert (here / "out.calculations" / atoms.info["structure_id"] / "scf.out").exists()


def test_a_model_file_labels(metals, here):
    ase.io.write("in.xyz", pure_frames("Au", 2))
    json_of(MOODY.replace("own:Moody", f"{metals}/model.pt"))
    for atoms in ase.io.read("out.xyz", ":"):
        expected = torchmlip.load(metals / "model.pt").predict(atoms)
        np.testing.assert_allclose(atoms.get_forces(), expected["forces"], atol=1e-5)
        np.testing.assert_allclose(atoms.get_stress(voigt=False), expected["stress"], atol=1e-6)
        assert atoms.info["labelled_by"] == "model model.pt"
    assert "must not be mixed" in error_of(MOODY)


def test_a_file_that_is_cut_off_anywhere_keeps_its_whole_frames(here):
    path, frames = here / "out.xyz", [atoms[:2] for atoms in labelled_alloys(2)]
    ends = []
    with opened_labels(path, "a:b") as labels:
        for atoms in frames:
            labels.add(atoms, Labels(1.0, np.ones((2, 3)), None), "b")
            ends.append(path.stat().st_size)
        with pytest.raises(MLIPError, match="Another process"), opened_labels(path, "a:b"):
            pass
    content = path.read_bytes()
    for size in range(ends[0], ends[1]):
        path.write_bytes(content[:size])
        with opened_labels(path, "a:b") as labels:
            assert (len(labels.known), path.read_bytes()) == (1, content[: ends[0]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("out.xyz", "theirs.xyz", "holds something other than labels"),
        ("out.xyz", "in.xyz", "would be lost"),
        ("out.xyz", "out.db", "must end in .xyz"),
        ("own:Moody", "own:Absent", "Cannot make the calculator own:Absent"),
        ("own:Moody", "own:threads", "not an ASE calculator"),
        ("own:Moody", "absent.pt", "absent.pt does not exist"),
        ("own:threads", "own:Moody", "not a concurrent.futures.Executor"),
    ],
)
def test_mistakes_lose_nothing(here, old, new, message):
    write_frames("good")
    ase.io.write("theirs.xyz", labelled_alloys(2))
    before = {path: path.read_bytes() for path in here.glob("*.xyz")}
    assert message in error_of(MOODY.replace(old, new))
    assert {path: path.read_bytes() for path in here.glob("*.xyz")} == before


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_running(process):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{process}/stat").read_text().split()[2] != "Z"
    return False


@pytest.mark.extended
@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGINT])
def test_labels_outlive_a_kill_and_workers_do_not(here, sent):
    write_frames("hangs", "good", "good")
    command = [sys.executable, "-m", "torchmlip", "label", "own:Moody", "in.xyz"]
    command += ["--output", "out.xyz", "--workers", "2"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        output, hanging = here / "out.xyz", here / "hanging"
        wait_for(lambda: hanging.exists() and output.read_text().count("structure_id") == 2)
        os.kill(process.pid, sent)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    wait_for(lambda: not is_running(hanging.read_text()))
    (here / "mended").touch()
    assert (json_of(MOODY)["computed"], calls()) == (1, 4)
    assert_labels_of_emt(3)


@pytest.mark.extended
def test_through_executorlib(here):
    pytest.importorskip("executorlib")
    write_frames("good", "raises", "good", "good", "good")
    command = ["mlip", "label", "own:Moody", "in.xyz", "--output", "out.xyz"]
    process = succeeded(run(*command, "--executor", "own:cluster"))
    assert "4 computed, 0 known already, 1 failed" in process.stdout
    assert len(set((here / "calls").read_text().split())) == 2
    assert_labels_of_emt(4)
