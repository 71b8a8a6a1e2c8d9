"""`mlip properties`, against LAMMPS's own calculation with EAM and against ASE's EMT."""

import json
import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111, molecule
from ase.calculators.emt import EMT
from ase.eos import calculate_eos
from ase.optimize import BFGS
from support.engines import run_lammps
from support.programs import succeeded
from torchmlip.cli import mlip
from typer.testing import CliRunner

BY_EMT = "ase.calculators.emt:EMT"


@pytest.fixture
def properties(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def invoke(calculator, atoms, *options, status=0):
        ase.io.write("in.xyz", atoms)
        words = ["properties", str(calculator), "in.xyz", *map(str, options)]
        result = CliRunner().invoke(mlip.app, words, catch_exceptions=False)
        assert result.exit_code == status, result.stderr
        return json.loads(result.stdout) if "--json" in options else result.output

    return invoke


EAM_IN_LAMMPS = """units metal
lattice fcc 3.6
region box prism 0 3 0 3 0 3 0 0 0
create_box 1 box
create_atoms 1 box
pair_style eam/alloy
pair_coeff * * {file} Cu
fix cell all box/relax iso 0
minimize 0 1e-9 1000 10000
unfix cell
variable perfect equal $(pe)
print "FOUND $(lx/3) $(-pe/108)"
change_box all x scale 1.001 xy final $(0.001*ly) remap units box
run 0
print "FOUND $(-pxx/10) $(-pzz/10) $(-pxy/10)"
change_box all x scale $(1/1.001) xy final 0 remap units box
group one id 1
delete_atoms group one
minimize 0 1e-6 1000 10000
print "FOUND $(pe-v_perfect*107/108)"
"""


def test_eam_copper_equals_what_lammps_finds(properties, tmp_path):
    lammps = pytest.importorskip("lammps")
    file = Path(lammps.__file__).parent / "share/lammps/potentials/Cu_mishin1.eam.alloy"
    printed = succeeded(run_lammps(tmp_path, EAM_IN_LAMMPS.format(file=file))).stdout
    numbers = " ".join(re.findall(r"(?m)^FOUND (.*)", printed)).split()
    lattice, cohesive, c11, c12, c44, vacancy = map(float, numbers)
    (tmp_path / "mishin.py").write_text(
        f"from ase.calculators.eam import EAM\ndef make(): return EAM(potential={str(file)!r})"
    )
    wanted = ["--only", "eos", "cohesive", "elastic", "vacancy"]
    found = properties("mishin:make", bulk("Cu", a=3.55, cubic=True), "--json", *wanted)
    constants = np.array(found["elastic_constants"])
    assert found["lattice_lengths"] == pytest.approx([lattice] * 3, abs=2e-4)
    assert found["cohesive_energy"] == pytest.approx(cohesive, abs=1e-4)
    assert constants[[0, 0, 5], [0, 2, 5]] == pytest.approx([c11, c12, c44], rel=0.01)
    assert found["bulk_modulus"] == pytest.approx((c11 + 2 * c12) / 3, rel=0.025)  # fit over ±6%
    assert found["vacancy_energy"] == pytest.approx(vacancy, abs=2e-3)
    assert "phonon_bands" not in found


def test_emt_aluminium_equals_what_ase_finds(properties):
    found = properties(BY_EMT, bulk("Al", a=4.1), "--json", "--report", "r.html")
    lattice = found["lattice_lengths"][0] * 2**0.5
    crystal, slab = bulk("Al", a=lattice), fcc111("Al", (1, 1, 9), lattice, 8.0)
    crystal.calc, slab.calc = EMT(), EMT()
    volume, _, modulus = calculate_eos(crystal, 7, 0.03).fit()
    assert found["volume_per_atom"] == pytest.approx(volume, rel=1e-3)
    assert found["bulk_modulus"] == pytest.approx(modulus / units.GPa, rel=0.02)
    BFGS(slab, logfile=None).run(1e-3)
    excess = slab.get_potential_energy() - 9 * crystal.get_potential_energy()
    assert found["surface_energies"].keys() == {"100", "110", "111"}
    assert found["surface_energies"]["111"] == pytest.approx(
        16.0218 * excess / (2 * slab.cell.area(2)), rel=5e-3
    )
    # Along Γ-X the longest waves travel at √(C44/ρ) and √(C11/ρ).
    bands, constants = found["phonon_bands"], np.diag(found["elastic_constants"])
    speeds = 100 * 2 * np.pi * np.array(bands["frequencies"][1]) / bands["distances"][1]  # m/s
    density = crystal.get_masses()[0] * 1660.54 / volume  # kg/m³
    assert density * speeds**2 / 1e9 == pytest.approx(constants[[3, 3, 0]], rel=0.03)
    assert Path("r.html").read_text().count("<img") == 2


def test_a_molecule_vibrates_as_its_curvature_says(properties):
    found = properties(BY_EMT, molecule("N2"), "--json")
    (length,), (frequency,) = found["bond_lengths"].values(), found["frequencies"]
    dimers = (Atoms("N2", [[0, 0, 0], [length + x, 0, 0]]) for x in (-0.002, 0, 0.002))
    curvature = np.diff([EMT().get_potential_energy(x) for x in dimers], 2)[0] / 0.002**2
    assert frequency == pytest.approx(521.47 * (curvature / (14.007 / 2)) ** 0.5, rel=2e-3)


def test_a_model_stands_beside_another(properties, silicon_models):
    options = ["--against", silicon_models[1], "--only", "cohesive", "elastic"]
    printed = properties(silicon_models[0], bulk("Si", cubic=True), *options)
    lengths = re.search(r"Cell length a +Å +(\S+) +(\S+) +[+-]\d", printed).groups()
    assert list(map(float, lengths)) == pytest.approx([5.47, 5.47], abs=0.1)  # that of PBE
    assert re.findall(r"(?m)^C\d\d", printed) == ["C11", "C12", "C44"]
    assert "The cohesive energy is no prediction" in printed


@pytest.mark.parametrize(
    ("calculator", "atoms", "options", "message"),
    [
        (BY_EMT, bulk("Cu"), ["--only", "phonon"], "no property 'phonon'"),
        (
            BY_EMT,
            Atoms("Cu", cell=[2.5, 2.5, 20], pbc=[1, 1, 0]),
            [],
            "periodic in some directions only",
        ),
        (BY_EMT, Atoms("Cu"), [], "a lone atom"),
        (BY_EMT, bulk("Si"), [], "failed at 'cell'"),
        ("absent:make", bulk("Cu"), [], "Cannot make the calculator absent:make"),
        (BY_EMT, bulk("Cu"), ["--report", "in.xyz"], "would be lost"),
    ],
)
def test_a_mistake_is_explained(properties, calculator, atoms, options, message):
    assert message in properties(calculator, atoms, *options, status=1)
