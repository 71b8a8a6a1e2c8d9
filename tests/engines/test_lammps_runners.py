"""The two routes of the pair style: the engine, and TorchScript."""

import pytest
from support.engines import (
    ase_results,
    assert_same_results,
    lammps_input,
    lammps_results,
    pair_lines,
    run_lammps,
)
from support.models import randomised
from support.plans import mixture, statistics_of
from support.programs import REPOSITORY, succeeded
from support.structures import ELEMENTS, corner, triclinic
from torchmlip.ase import MLIPCalculator
from torchmlip.deployment.build import export

pytest.importorskip("lammps")

MAPS = '\nrun 0\nshell """cat /proc/$PPID/maps > maps"""\n'


def with_settings(script, settings):
    return script.replace("pair_style mlip", f"pair_style mlip {settings}")


@pytest.mark.parametrize(
    ("settings", "runner"), [("", "engine"), ("runner torchscript", "torchscript")]
)
def test_libtorch_is_opened_for_torchscript_alone(model_file, tmp_path, settings, runner):
    script = with_settings(lammps_input(triclinic(), model_file()), f"device cpu {settings}")
    assert f"runner {runner}" in succeeded(run_lammps(tmp_path, script + MAPS)).stdout
    assert ("libtorch_cpu" in (tmp_path / "maps").read_text()) == (runner == "torchscript")


def test_both_routes_agree_on_two_ranks(model_file, tmp_path):
    """TorchScript runs the layers one by one, with autograd."""
    jobs = [
        (atoms, ELEMENTS, pair_lines(model_file(case), ELEMENTS, f"runner {runner}"))
        for case in ("pace", "mace", "ictp", "leignn")
        for atoms in (corner(), triclinic())
        for runner in ("engine", "torchscript")
    ]
    found = lammps_results(tmp_path, jobs, 2)
    for by_engine, by_layers in zip(found[::2], found[1::2], strict=True):
        assert_same_results(by_engine, by_layers)


def test_some_of_many_elements_on_two_ranks(tmp_path):
    """Each rank builds its tables for all the types, whichever it holds."""
    trained = randomised({"channels": 8, "l_max": 2}, statistics_of(30))
    export(trained, tmp_path / "model.pt", "float64", trained.statistics.elements)
    choices = [["Zn", "H", "Si"], trained.statistics.elements]
    jobs = [(mixture(types), types, pair_lines("model.pt", types)) for types in choices]
    for (atoms, *_), found in zip(jobs, lammps_results(tmp_path, jobs, 2), strict=True):
        assert_same_results(found, ase_results(MLIPCalculator(tmp_path / "model.pt"), atoms))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("runner engine", "has no plan, so it needs libtorch"),
        ("runner fast", "runner must be auto, engine or torchscript, not 'fast'"),
    ],
)
def test_a_runner_that_cannot_be_had(tmp_path, settings, message):
    script = lammps_input(triclinic(), REPOSITORY / "tests/release/format_1/pace/model.pt")
    assert message in run_lammps(tmp_path, with_settings(script, settings)).stdout
