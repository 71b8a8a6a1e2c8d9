"""Every engine says when a run leaves the trained region, once for each kind and severity."""

import re

import pytest
from ase import Atoms
from ase.build import bulk
from support.engines import lammps_input, openmm_results, run_lammps, topology_of
from support.models import STATISTICS, randomised
from support.programs import succeeded
from support.structures import ELEMENTS, corner
from torchmlip.ase import MLIPCalculator
from torchmlip.deployment.build import export


def crystal(scale=1.0):
    """Simple cubic. At a cutoff of 4 Å its local density is 0.335."""
    return bulk("O", "sc", a=2.5 * scale).repeat(3)


def with_close_pair(length):
    atoms = crystal()
    atoms.positions[0, 0] += 2.5 - length
    return atoms


def exported(path, **changes):
    model = randomised({"channels": 4}, STATISTICS.model_copy(update=changes))
    export(model, path, "float64", ELEMENTS)
    return path


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("region") / "m.pt"
    return exported(path, shortest_distances={"O-O": 2.0}, trained_densities=(0.3, 0.8, 0.4))


CASES = {
    "inside": (crystal(), None),
    "barely closer": (with_close_pair(1.99), None),
    "closer": (with_close_pair(1.8), r"1\.800 \S+ apart, closer than .* \(2\.000\).*extrapolating"),
    "much closer": (with_close_pair(1.5), r"1\.500 \S+ apart.*do not trust"),
    "compressed": (crystal(0.96), r"mean density is 6% above.*extrapolating"),
    "expanded": (crystal(1.3), r"local density around atom \d+ \(O\) is 87% below.*do not trust"),
}


def assert_warned(messages, pattern):
    found = [x for x in messages if "training frame" in x]
    assert [bool(re.search(pattern, x)) for x in found] == [True] * (pattern is not None), found


@pytest.mark.parametrize(("atoms", "pattern"), CASES.values(), ids=CASES)
def test_ase(model, caplog, atoms, pattern):
    calculator = MLIPCalculator(model)
    for _ in range(2):
        calculator.calculate(atoms)
    assert_warned(caplog.messages, pattern)


@pytest.mark.parametrize(("atoms", "pattern"), CASES.values(), ids=CASES)
@pytest.mark.parametrize("backend", ["pythonforce", "torchforce"])
def test_openmm(model, recwarn, capfd, backend, atoms, pattern):
    pytest.importorskip("openmmtorch" if backend == "torchforce" else "openmm")
    from torchmlip.openmm import create_system

    openmm_results(create_system(model, topology_of(atoms), backend), atoms)
    assert_warned(
        [*(str(x.message) for x in recwarn), *capfd.readouterr().err.split("\n")], pattern
    )


def test_lammps(model, tmp_path):
    runs = (
        f"clear\n{lammps_input(atoms, model)}\nrun 1\nprint NEXT" for atoms, _ in CASES.values()
    )
    printed = succeeded(run_lammps(tmp_path, "\n".join(runs), 2)).stdout
    outputs = dict(zip(CASES, printed.split("NEXT")[:-1], strict=True))
    for name, output in outputs.items():
        assert_warned(output.splitlines(), CASES[name][1])
    assert "the run stayed inside" in outputs["inside"]
    assert "in 2 of 2 steps, by up to 0.5% (step 0): slight" in outputs["barely closer"]


def test_lammps_warns_again_when_it_gets_worse_and_sums_up_each_run(tmp_path):
    distances = dict.fromkeys(("H-H", "C-H", "H-O", "C-C", "C-O"), 0.5) | {"O-O": 1.5}
    exported(tmp_path / "m.pt", shortest_distances=distances)
    atoms = corner() + Atoms("O", [corner().positions[-1] + [1.65, 0, 0]])  # on the second rank
    script = f"""processors 2 1 1
{lammps_input(atoms, "m.pt")}
group last id 11
fix closer last move linear -100 0 0
run 4
run 2"""
    printed = succeeded(run_lammps(tmp_path, script, 2)).stdout
    assert printed.count("closer than in any training frame (1.500)") == 2
    assert re.search(r"At step 3, atoms 1[01] \(O\) and 1[01] \(O\) are 1.350 Angstrom", printed)
    assert re.search(r"At step 4, .* 1.250 Angstrom.*do not trust", printed)
    assert "shortest distance in 3 of 5 steps, by up to 16.7% (step 4): far outside" in printed
    assert "shortest distance in 3 of 3 steps, by up to 30.0% (step 6): far outside" in printed
