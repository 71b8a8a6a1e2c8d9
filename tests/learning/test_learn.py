import json
import shutil

import ase.io
import numpy as np
import pytest
import torchmlip
import yaml
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.calculators.emt import EMT
from support.commands import error_of, invoke, json_of
from support.learning import QUICK, write_copper
from torchmlip.learning.budget import Budget
from torchmlip.learning.exploration import LEFT, Exploration
from torchmlip.learning.journal import Excursion, Journal, Round
from torchmlip.learning.seeds import lone_atoms, nearest_distances, seed_frames
from torchmlip.learning.settings import LearnSettings


def test_from_one_structure_to_a_model(here):
    write_copper()
    found = json_of(f"learn {QUICK} training.epochs=15")
    frames = ase.io.read("run/frames.xyz", ":")
    assert (found["ending"], found["labels"], len(frames)) == ("labels", 17, 17)
    kinds = [atoms.info["config_type"] for atoms in frames]
    assert [kinds.count(x) for x in ("IsolatedAtom", "seed", "explored")] == [1, 8, 8]
    assert len((here / "calls").read_text().split()) == 17
    assert {"npt", "drift"} <= {check["name"] for check in found["checks"]}

    before = torchmlip.load("run/round-01/model.pt")
    new = [atoms for atoms in frames if atoms.info.get("round") == 2]
    errors = [before.predict(x)["forces"] - x.get_forces() for x in new]
    assert found["rounds"][2]["errors"]["force_rmse"] == pytest.approx(
        np.sqrt(np.mean(np.square(errors))), 1e-3
    )
    runs = found["rounds"][2]["excursions"]
    assert {300, 900} <= {run["kelvin"] for run in runs}
    training = yaml.safe_load((here / "run/round-02/config.yaml").read_text())["training"]
    assert training["start_from"].endswith("round-01/model.pt")

    model, atoms = torchmlip.load("run/model.pt"), bulk("Cu", cubic=True).repeat(2)
    atoms.rattle(0.08)
    atoms.calc = EMT()
    assert (
        np.std(model.predict(atoms)["forces"] - atoms.get_forces()) < 0.1 * atoms.get_forces().std()
    )
    assert model.predict(Atoms("Cu"))["energy"] == pytest.approx(3.51, abs=1e-4)
    report = (here / "run/report.html").read_text()
    assert report.count("<img") == 3
    assert "learn.max_labels was spent" in report

    assert "already holds a run" in error_of(f"learn {QUICK}")
    assert "model.channels was 8" in error_of("learn run/config.yaml model.channels=4 --resume")
    other = "learn.calculator=own:Smeared"
    assert "must not be mixed" in error_of(f"learn run/config.yaml {other} --resume")
    assert json_of("learn run/config.yaml --resume")["rounds"] == found["rounds"]


@pytest.mark.extended
def test_distilling_ends_once_new_frames_are_predicted_well(metals, here):
    write_copper()
    shutil.copy(metals / "model.pt", "<teacher>.pt")
    keys = "learn.max_labels=100 learn.rounds=20 learn.force_tolerance=0.3 training.epochs=15"
    keys += " learn.max_extrapolation=1e3 learn.pressures=null"
    result = invoke(f"learn {QUICK} 'learn.calculator=<teacher>.pt' {keys}")
    assert "new frames were predicted well" in result.stdout
    assert len(json.loads((here / "run/journal.json").read_text())["rounds"]) == 3
    assert "<teacher>" not in (here / "run/report.html").read_text()


@pytest.mark.extended
def test_a_molecule_with_xtb(here):
    pytest.importorskip("tblite")
    ase.io.write("start.xyz", molecule("H2O"))
    (here / "xtb.py").write_text(
        "from tblite.ase import TBLite\nmake = lambda: TBLite(verbosity=0)"
    )
    found = json_of(f"learn {QUICK} learn.calculator=xtb:make training.epochs=30")
    assert found["rounds"][-1]["errors"]["force_rmse"] < 0.3
    assert {run["pressure"] for run in found["rounds"][-1]["excursions"]} == {None}
    frames = ase.io.read("run/frames.xyz", ":")
    assert {(x.info["labelled_by"], x.pbc.any()) for x in frames} == {("tblite", False)}
    assert sorted(str(x.symbols) for x in frames if len(x) == 1) == ["H", "O"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("max_labels=5", "Did you mean 'learn.max_labels'"),
        ("learn.max_label=5", "max_labels"),
        ("data.train=start.xyz", "learn.structures"),
        ("learn.temperatures=[0,300]", "learn.temperatures"),
        ("learn.structures=absent.xyz", "absent.xyz"),
        ("learn.structures=lone.xyz", "Give a molecule, crystal or liquid"),
        ("learn.frames=absent.xyz", "absent.xyz"),
        ("learn.calculator=absent.pt", "absent.pt does not exist"),
        ("training.committee=2", "trains one model"),
        ("training.epochs=0", "nothing is learned"),
    ],
)
def test_a_mistake_costs_no_calculation(here, keys, message):
    write_copper()
    ase.io.write("lone.xyz", Atoms("Cu"))
    assert message in error_of(f"learn {QUICK} {keys}")
    assert not (here / "run").exists()


def test_another_run_in_the_folder_is_kept(here):
    write_copper()
    (here / "run").mkdir()
    (here / "run/model.pt").write_text("precious")
    assert "would be replaced" in error_of(f"learn {QUICK} --resume")
    assert (here / "run/model.pt").read_text() == "precious"


def test_seeds_keep_the_open_directions_and_bring_no_atoms_too_close():
    slab, ethanol = fcc111("Cu", (2, 2, 3), vacuum=6.0), molecule("CH3CH2OH")
    frames = seed_frames([slab, ethanol], 40, np.random.default_rng(0))
    for atoms in frames[::2]:
        np.testing.assert_allclose(atoms.cell[2], slab.cell[2], atol=1e-12)
    assert np.ptp([atoms.cell.area(2) for atoms in frames[::2]]) > 0.1 * slab.cell.area(2)
    ratios = [nearest_distances(x) / nearest_distances(ethanol) for x in frames[1::2]]
    assert 0.75 <= np.min(ratios) < 0.85
    lone = lone_atoms([ethanol], 5.0)
    assert [x.get_initial_magnetic_moments()[0] for x in lone] == [1, 2, 2]


def explored(metals, **keys):
    settings = LearnSettings(structures=["a"], calculator="b", **{"steps": 100} | keys)
    start, model = bulk("Cu", cubic=True).repeat((2, 1, 1)), torchmlip.load(metals / "model.pt")
    exploration = Exploration(model, settings, [start], [], np.random.default_rng(0))
    exploration.run(1000.0)
    return exploration


def test_a_run_that_leaves_the_trained_region_is_stopped(metals):
    exploration = explored(metals, temperatures=[100, 9000], pressures=None, max_extrapolation=3)
    hot, _, cold, *others = exploration.excursions
    assert (hot.kelvin, hot.stopped, cold.kelvin, cold.stopped) == (9000, LEFT, 100, "")
    assert all((run.extrapolation > 3) == (run.stopped == LEFT) for run in others)
    assert exploration.candidates.pick(1)[0].extrapolation > 3


def test_a_pressure_compresses(metals):
    runs = explored(metals, temperatures=300, pressures=[0, 15], max_extrapolation=1e3).excursions
    assert [run.pressure for run in runs[:2]] == [0, 15]
    assert runs[1].density > 1.04 * runs[0].density


def test_no_vapour_is_offered_for_labelling(metals):
    exploration = explored(
        metals, temperatures=3000, pressures=-60, max_extrapolation=1e9, steps=600
    )
    assert any(run.stopped for run in exploration.excursions)
    start = exploration.starts[0].get_volume()
    assert max(x.key.get_volume() for x in exploration.candidates.kept) < start / 0.6


def past(error=0.01, stopped="", steps=1000, labelled=10):
    runs = [Excursion(kelvin=300, pressure=0, steps=steps, stopped=stopped)]
    errors = {"force_rmse": error} if labelled else {}
    return Round(number=1, excursions=runs, picked=10, labelled=labelled, errors=errors)


@pytest.mark.parametrize(
    ("rounds", "seconds", "ending"),
    [
        ([past(), past()], 0, "converged"),
        ([past()], 0, None),
        ([past(0.03), past()], 0, None),
        ([past(), past(stopped=LEFT)], 0, None),
        ([past(), past(steps=100)], 0, None),
        ([past(labelled=0), past(labelled=0)], 0, "stalled"),
        ([past(0.03, labelled=190)], 0, "labels"),
        ([past(0.03)], 1500, "time"),
    ],
)
def test_why_it_ends(rounds, seconds, ending):
    seeds = Round(number=0, picked=10, labelled=10)
    journal = Journal(config={}, rounds=[seeds, *rounds], seconds=seconds)
    assert Budget(LearnSettings(structures=["a"], calculator="b"), journal).ending() == ending


def test_slow_labels_leave_time_for_training():
    seeds = Round(number=0, picked=10, labelled=10, seconds_per_label=30.0)
    journal = Journal(config={}, rounds=[seeds], seconds=300)
    plan = Budget(LearnSettings(structures=["a"], calculator="b"), journal).plan()
    assert 1 <= plan.labels <= 3
    assert plan.training_seconds > 15
