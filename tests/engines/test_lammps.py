import numpy as np
import pytest
import torchmlip
from ase import Atoms
from support.engines import (
    ase_results,
    assert_same_results,
    lammps_input,
    lammps_results,
    lammps_system,
    pair_lines,
    run_lammps,
)
from support.models import randomised
from support.programs import succeeded
from support.structures import ELEMENTS, corner, triclinic
from torchmlip.ase import MLIPCalculator
from torchmlip.deployment.build import export
from torchmlip.lammps import create

pytest.importorskip("lammps")


@pytest.fixture
def lammps(tmp_path):
    instance = create(["-screen", "none", "-log", str(tmp_path / "log")])
    yield instance
    instance.close()


def test_types_are_mapped_by_symbol(model_file, tmp_path):
    atoms = triclinic()
    stand_ins = atoms.copy()  # helium marks a second type of hydrogen
    stand_ins.symbols[0] = "He"
    job = (
        stand_ins,
        ["He", "O", "C", "H"],
        pair_lines(model_file(), ["H", "O", "C", "H"], "threads 2"),
    )
    found = lammps_results(tmp_path, [job])[0]
    assert_same_results(found, ase_results(MLIPCalculator(model_file()), atoms))
    log = (tmp_path / "log.lammps").read_text()
    assert "types: 1=H 2=O 3=C 4=H" in log
    assert "threads: 2" in log


def test_a_model_cut_down_to_two_elements(model_file, tmp_path):
    torchmlip.deploy(model_file(), tmp_path / "cut.pt", elements=["O", "C"])
    atoms = triclinic()[triclinic().numbers > 1]
    found = lammps_results(tmp_path, [(atoms, ["C", "O"], pair_lines("cut.pt", ["C", "O"]))])[0]
    assert_same_results(found, ase_results(MLIPCalculator(model_file()), atoms), 1e-6)


@pytest.mark.parametrize("case", ["pace", "contract"])
def test_float32_on_two_ranks(model_file, tmp_path, case):
    path = model_file(case, "float32")
    found = lammps_results(tmp_path, [(triclinic(), ELEMENTS, pair_lines(path, ELEMENTS))], 2)[0]
    assert_same_results(found, ase_results(MLIPCalculator(path), triclinic()), 1e-4)


def test_null_types_are_left_to_another_style(model_file, tmp_path):
    lines = f"""pair_style hybrid mlip zero 6.5
pair_coeff * * mlip {model_file()} NULL C O
pair_coeff 1 * zero"""
    atoms = triclinic()
    found = lammps_results(tmp_path, [(atoms, ELEMENTS, lines)], 2)[0]
    heavy = atoms.numbers > 1
    assert not found["forces"][~heavy].any()
    found |= {name: found[name][heavy] for name in ("forces", "energies", "stresses")}
    assert_same_results(found, ase_results(MLIPCalculator(model_file()), atoms[heavy]))


def test_overlay_adds_to_another_style(model_file, tmp_path):
    ours, theirs = f"{model_file()} H C O", "0.01 1.0"
    styles = [
        f"pair_style mlip\npair_coeff * * {ours}",
        f"pair_style lj/cut 7\npair_coeff * * {theirs}",
        f"pair_style hybrid/overlay lj/cut 7 torchmlip\n"
        f"pair_coeff * * lj/cut {theirs}\npair_coeff * * torchmlip {ours}",
    ]
    first, second, both = lammps_results(tmp_path, [(triclinic(), ELEMENTS, s) for s in styles], 2)
    assert_same_results(both, {name: first[name] + second[name] for name in first})


def test_tiled_communication(model_file, tmp_path):
    lines = f"comm_style tiled\nbalance 0.5 rcb\n{pair_lines(model_file(), ELEMENTS)}"
    found = lammps_results(tmp_path, [(corner(), ELEMENTS, lines)], 3)[0]
    assert_same_results(found, ase_results(MLIPCalculator(model_file()), corner()))


def test_real_units(model_file, tmp_path):
    job = (triclinic(), ELEMENTS, pair_lines(model_file(), ELEMENTS))
    metal, real = (
        lammps_results(tmp_path, [job], unit_style=style)[0] for style in ("metal", "real")
    )
    np.testing.assert_allclose(real["forces"], metal["forces"] * 23.06054783, rtol=1e-9)
    np.testing.assert_allclose(real["energies"], metal["energies"] * 23.06054783, rtol=1e-9)
    np.testing.assert_allclose(real["stress"] * 1.01325, metal["stress"], rtol=1e-6)  # atm, bar


def test_direct_forces_are_passed_on_with_a_warning(tmp_path):
    export(
        randomised({"architecture": "contract", "direct": True}),
        tmp_path / "m.pt",
        "float64",
        ELEMENTS,
    )
    structures = [triclinic(), corner()]
    results = lammps_results(
        tmp_path, [(a, ELEMENTS, pair_lines("m.pt", ELEMENTS)) for a in structures], 4, stress=False
    )
    for atoms, found in zip(structures, results, strict=True):
        assert_same_results(found, ase_results(MLIPCalculator(tmp_path / "m.pt"), atoms))
    assert "not conservative" in (tmp_path / "log.lammps").read_text()


def test_dynamics_conserve_energy_on_any_number_of_ranks(model_file, tmp_path):
    script = f"""{lammps_input(triclinic().repeat((2, 1, 1)), model_file())}
neighbor 0.2 bin
velocity all create 3000 1 loop geom
fix nve all nve
timestep 0.00005
run 0
print "$(etotal:%.17g) $(pe:%.17g)" file energies
run 150
print "$(etotal:%.17g) $(pe:%.17g)" append energies
"""
    runs = []
    for ranks in (1, 2):
        succeeded(run_lammps(tmp_path, script, ranks))
        runs.append(np.loadtxt(tmp_path / "energies"))
    total_change, potential_change = np.abs(runs[0][1] - runs[0][0])
    assert total_change < 1e-3 * potential_change
    np.testing.assert_allclose(runs[1], runs[0], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("", "pair_style mlip thread 2", "Unknown keyword 'thread'"),
        ("", "pair_style mlip threads", "'threads' needs a value"),
        ("", "pair_style mlip threads 0", "threads must be 1 or more"),
        ("", "pair_style mlip device tpu", "not 'tpu'"),
        ("", "pair_style mlip mlip.ini", "syntax of the MTP package"),
        ("", "pair_coeff * * absent.pt H C O", "Cannot open the model file absent.pt"),
        ("", "pair_coeff * * {model} H C Si", "does not know the element 'Si'. Use one of: H C O"),
        ("", "pair_coeff * * {model} H C", "for each of the 3 atom types"),
        ("", "pair_coeff * * {model} H C NULL", "not set"),
        ("", "pair_coeff * * {portable} H C O", "is a portable file"),
        ("", "pair_style mlip threads 2", "pair_coeff|not set"),
        ("units lj", "", "cannot run in 'units lj'"),
        ("newton off", "", "needs 'newton on'"),
    ],
)
def test_mistakes_are_named(lammps, model_file, before, after, message):
    after = after.format(model=model_file(), portable=model_file(portable=True))
    setup = [lammps_system(triclinic(), ELEMENTS), pair_lines(model_file(), ELEMENTS)]
    with pytest.raises(Exception, match=message):
        lammps.commands_string("\n".join(["units metal", before, *setup, after, "run 0"]))


def test_bonds_that_hide_neighbours_are_refused(lammps, model_file):
    system = lammps_system(triclinic(), ELEMENTS).replace(
        "3 box", "3 box bond/types 1 extra/bond/per/atom 1 extra/special/per/atom 2"
    )
    lammps.commands_string(f"""units metal
atom_style bond
{system}
{pair_lines(model_file(), ELEMENTS)}
bond_style zero
bond_coeff *
create_bonds single/bond 1 1 2""")
    with pytest.raises(Exception, match="special_bonds hides 1-2 pairs"):
        lammps.command("run 0")
    lammps.commands_string("special_bonds lj/coul 1e-100 1e-100 1e-100\nrun 0")
    expected = torchmlip.load(model_file()).predict(triclinic())["energy"]
    assert lammps.get_thermo("pe") == pytest.approx(expected, abs=1e-9)


def test_overlapping_atoms_stop_all_ranks(model_file, tmp_path):
    atoms = corner() + Atoms("H", corner().positions[:1])
    script = lammps_input(atoms, model_file()) + "\nrun 0"
    process = run_lammps(tmp_path, script, 2)
    assert process.returncode != 0
    assert (
        "not finite. The closest atoms on this rank are 1 and 11" in process.stdout + process.stderr
    )


def test_another_torch_is_explained(model_file, tmp_path):
    header = tmp_path / "include/torch/headeronly/version.h"
    header.parent.mkdir(parents=True)
    header.write_text('#define TORCH_VERSION "2.1.0"\n')
    script = lammps_input(triclinic(), model_file())
    process = run_lammps(tmp_path, script, 2, env={"TORCHMLIP_TORCH_DIR": str(tmp_path)})
    assert process.returncode != 0
    assert "holds torch 2.1.0" in process.stdout
