"""What LAMMPS says when something is wrong. Nothing may crash or hang."""

import re
import shutil
import sys
import zipfile

import pytest
import torchmlip
from ase import Atoms
from support.devices import needs_no_gpu
from support.engines import lammps_input, lammps_system, pair_lines, run_lammps
from support.models import DEFAULT_CASES, randomised
from support.programs import run, succeeded
from support.structures import ELEMENTS, corner, triclinic
from torchmlip.deployment.build import export

pytest.importorskip("lammps")


def failed(process):
    assert process.returncode != 0
    return process.stdout + process.stderr


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("", "pair_style mlip thread 2", "Unknown keyword 'thread'"),
        ("", "pair_style mlip threads", "'threads' needs a value"),
        ("", "pair_style mlip threads 0", "threads must be 1 or more"),
        ("", "pair_style mlip device tpu", "not 'tpu'"),
        ("", "pair_style mlip reference_energies maybe", "maybe"),
        ("", "pair_style mlip mlip.ini", "syntax of the MTP package"),
        ("", "pair_coeff * * absent.pt H C O", "Cannot open the model file absent.pt"),
        ("", "pair_coeff * * {model} absent.pt H C O", "Cannot open the model file absent.pt"),
        ("", "pair_coeff * * {model} H C Si", "does not know the element 'Si'. Use one of: H C O"),
        ("", "pair_coeff * * {model} H C", "for each of the 3 atom types"),
        ("", "pair_coeff * * {model} {model} H C", "for each of the 3 atom types"),
        ("", "pair_coeff * * {model} H C O O", "more elements than the 3 atom types"),
        ("", "pair_coeff * * {model} H C NULL", "not set"),
        ("", "pair_coeff * * {portable} H C O", "is a portable file"),
        ("", "pair_style none\npair_style mlip", "pair_coeff|not set"),
        ("", "fix 1 all pair 1 mlip deviation 0", "a deviation needs a committee"),
        ("", "fix 1 all pair 1 mlip gamma 0", "no per-atom quantity 'gamma'"),
        ("", "compute 1 all pe/tally all", "no pair terms for the tally computes"),
        ("", "compute 1 all group/group all", "does not support compute group/group"),
        ("units lj", "", "cannot run in 'units lj'"),
        ("newton off", "", "needs 'newton on'"),
    ],
)
def test_mistakes_are_named(lammps, model_file, before, after, message):
    after = after.format(model=model_file(), portable=model_file(portable=True))
    setup = [lammps_system(triclinic(), ELEMENTS), pair_lines(model_file(), ELEMENTS)]
    with pytest.raises(Exception, match=message):
        lammps.commands_string("\n".join(["units metal", before, *setup, after, "run 0"]))


@pytest.mark.parametrize(
    ("lines", "warning"),
    [
        ("mass 2 15.999\nrun 0\nrun 0", "type 2 is C for pair_style mlip, but has the mass of O"),
        ("minimize 1e-4 0 1 1", "2038 eV per atom of reference energy, so the relative"),
        ("fix 1 all gcmc 9 0 0 3 1 300 0 0\nrun 0", "an insertion can overflow"),
        ("minimize 0 0 1 1", None),
        ("pair_style mlip reference_energies no\nminimize 1e-4 0 1 1", None),
    ],
)
def test_doubtful_input_gets_one_warning(lammps, model_file, tmp_path, lines, warning):
    system = lammps_input(triclinic(), model_file()).replace("mass * 1.0", "")
    lammps.commands_string(f"{system}\n{lines}\nlog none")
    ours = re.findall(r"WARNING: (.*)pair_mlip_checks", (tmp_path / "log").read_text())
    assert [warning in line for line in ours] == [True] * (warning is not None)


def bonded(model, types):
    bonds = "bond/types 1 extra/bond/per/atom 1 extra/special/per/atom 2"
    return f"""units metal
atom_style bond
{lammps_system(triclinic(), ELEMENTS, bonds)}
pair_style hybrid/overlay mlip zero 6
pair_coeff * * mlip {model} {types}
pair_coeff * * zero
bond_style zero
bond_coeff *
create_bonds single/bond 1 1 2"""


def test_bonds_that_hide_neighbours_are_refused(lammps, model_file):
    lammps.commands_string(bonded(model_file(), "H C O"))
    with pytest.raises(Exception, match="special_bonds hides 1-2 pairs"):
        lammps.command("run 0")
    lammps.commands_string("special_bonds lj/coul 1e-100 1e-100 1e-100\nrun 0")
    expected = torchmlip.load(model_file()).predict(triclinic())["energy"]
    assert lammps.get_thermo("pe") == pytest.approx(expected, abs=1e-9)


def test_bonds_to_atoms_outside_the_model_may_hide_their_pairs(lammps, model_file):
    lammps.commands_string(bonded(model_file(), "NULL C O") + "\nrun 0")
    expected = torchmlip.load(model_file()).predict(triclinic()[triclinic().numbers > 1])["energy"]
    assert lammps.get_thermo("pe") == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("case", DEFAULT_CASES)
def test_overlapping_atoms_stop_all_ranks(model_file, tmp_path, case):
    atoms = corner() + Atoms("H", corner().positions[-1:])
    process = run_lammps(tmp_path, lammps_input(atoms, model_file(case)) + "\nrun 0", 2)
    assert "not finite. The closest atoms are 10 and 11, 0 Angstrom" in failed(process)


CATCHING_SCRIPT = """
from torchmlip.lammps import create
try:
    create(["-screen", "none"]).file("in.test")
except Exception:
    pass
"""


@pytest.mark.parametrize(
    "program", [["lmp", "-in", "in.test"], [sys.executable, "-c", CATCHING_SCRIPT]]
)
def test_a_failure_between_two_exchanges_ends_all_ranks(tmp_path, program):
    model = randomised({"architecture": "contract", "fails_below": 0.1})
    export(model, tmp_path / "m.pt", "float64", ELEMENTS)
    atoms = corner() + Atoms("H", corner().positions[-1:] + 0.02)
    (tmp_path / "in.test").write_text(f"processors 2 1 1\n{lammps_input(atoms, 'm.pt')}\nrun 0")
    printed = failed(run("mpirun", "-np", 2, *program, cwd=tmp_path, timeout=120))
    assert re.search("ERROR on proc 1: pair_style mlip: .*a planted failure", printed)


@pytest.mark.parametrize(
    ("second", "message"), [(None, "Cannot open the model file m.pt"), ("mace", "differs between")]
)
def test_ranks_must_read_the_same_file(model_file, tmp_path, second, message):
    for folder, case in (("a", "pace"), ("b", second)):
        (tmp_path / folder).mkdir()
        if case:
            shutil.copy(model_file(case), tmp_path / folder / "m.pt")
    (tmp_path / "in.test").write_text(lammps_input(triclinic(), "m.pt"))
    a, b = (["-np", 1, "-wdir", tmp_path / f, "lmp", "-in", "../in.test"] for f in "ab")
    assert message in failed(run("mpirun", *a, ":", *b, timeout=120))


def test_damaged_and_later_files_are_explained(lammps, model_file, tmp_path):
    (tmp_path / "cut.pt").write_bytes(model_file().read_bytes()[:50_000])
    with zipfile.ZipFile(model_file()) as old, zipfile.ZipFile(tmp_path / "later.pt", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'_version": 2', b'_version": 7'))
    lammps.commands_string(lammps_input(triclinic(), model_file()))
    messages = {"cut.pt": "is cut off", "later.pt": "format version 7, and .* up to version 2"}
    for name, message in messages.items():
        with pytest.raises(Exception, match=message):
            lammps.command(f"pair_coeff * * {tmp_path / name} H C O")
    with pytest.raises(Exception, match="needs a pair_coeff"):
        lammps.command("run 0")


@needs_no_gpu
def test_a_gpu_that_is_not_there_is_an_error(model_file, tmp_path):
    script = lammps_input(triclinic(), model_file()).replace("mlip ", "mlip device cuda", 1)
    assert "there is no usable GPU. Use the device cpu" in failed(run_lammps(tmp_path, script, 2))


def test_another_torch_is_explained(model_file, tmp_path):
    header = tmp_path / "include/torch/headeronly/version.h"
    header.parent.mkdir(parents=True)
    header.write_text('#define TORCH_VERSION "2.1.0"\n')
    script = lammps_input(triclinic(), model_file("contract"))
    process = run_lammps(tmp_path, script, 2, env={"TORCHMLIP_TORCH_DIR": str(tmp_path)})
    assert "holds torch 2.1.0" in failed(process)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("int lammps_version() { return 20240829; }", "20250722, and this program has LAMMPS 2024"),
        ("int lammps_extract_setting() { return 8; }", "this program has 64-bit atom IDs"),
        ("int lammps_config_has_mpi_support() { return 8; }", "and this program has Open MPI"),
        ("int lammps_config_has_mpi_support() { return 0; }", "and this program has no MPI"),
        ("void* lammps_extract_global() { return 0; }", "the headers of another update"),
    ],
)
def test_another_lammps_or_mpi_is_explained(model_file, tmp_path, function, message):
    """One function is replaced, so that the real program describes itself as another build."""
    (tmp_path / "other.cpp").write_text(f'extern "C" {function}')
    succeeded(run("g++", "-shared", "-fPIC", "other.cpp", "-o", "other.so", cwd=tmp_path))
    script, env = (
        lammps_input(triclinic(), model_file()),
        {"LD_PRELOAD": str(tmp_path / "other.so")},
    )
    assert message in failed(run_lammps(tmp_path, script, env=env))
