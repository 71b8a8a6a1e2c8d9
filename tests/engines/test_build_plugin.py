"""`mlip build-plugin`. tests/elsewhere/other_lammps.py runs it for other builds of LAMMPS."""

import shutil
from pathlib import Path

import pytest
from support.commands import error_of
from support.programs import PATH, run, succeeded
from torchmlip import MLIPError
from torchmlip.plugin import headers, trial
from torchmlip.plugin.program import examine, from_help

PACKAGE = Path(pytest.importorskip("lammps").__file__).parent


@pytest.fixture(autouse=True)
def in_this_environment(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", PATH)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def help_text():
    return succeeded(run("lmp", "-log", "none", "-h")).stdout


@pytest.mark.extended
def test_it_builds_a_plugin_that_needs_nothing_else(tmp_path):
    """The program inside the package, unlike the command, knows of no other plugin."""
    output = tmp_path / "a $folder"
    output.mkdir()
    (output / "libtorchmlip-2.1.so").touch()
    prefix = Path(shutil.which("mpicc")).parents[1]
    variables = {"LD_LIBRARY_PATH": str(prefix / "lib")}
    process = succeeded(run("mlip", "build-plugin", PACKAGE / "lmp", "-o", output, env=variables))
    assert "22 Jul 2025, update 4, with an MPICH-like MPI and smallbig" in process.stderr
    assert f"export LAMMPS_PLUGIN_PATH='{output}'" in process.stdout
    assert not (output / "libtorchmlip-2.1.so").exists()
    linked = succeeded(run("ldd", output / "torchmlipplugin.so")).stdout
    assert f"{output}/libtorchmlip_engine.so" in linked


def test_the_trial_notices_wrong_numbers(monkeypatch, tmp_path):
    trial.try_plugin(examine("lmp"), tmp_path, tmp_path)  # on the installed plugin
    monkeypatch.setattr(trial, "SCRIPT", trial.SCRIPT.replace("units metal", "units real"))
    with pytest.raises(MLIPError, match="gets the energies wrong"):
        trial.try_plugin(examine("lmp"), tmp_path, tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (" - Update 4", " - Development", {"update": 0, "uses_std_format": False}),
        ("MPICH Version:", "Open MPI v5.0.10,", {"mpi": "Open MPI", "sizes": "smallbig"}),
        ("MPICH Version:", "LAMMPS MPI STUBS", {"mpi": "no MPI", "has_mtp": False}),
        ("sizeof(tagint):   32", "sizeof(tagint):   64", {"sizes": "bigbig"}),
        ("Embedded fmt library", "Emulation with std::format", {"uses_std_format": True}),
        (" PLUGIN ", " PLUGIN USER-MLIP ", {"has_mtp": True}),
    ],
)
def test_a_build_is_read_from_its_help(help_text, old, new, expected):
    assert expected.items() <= from_help(Path("lmp"), help_text.replace(old, new))._asdict().items()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("PLUGIN", "", "PKG_PLUGIN=on"), ("22 Jul 2025", "2 Aug 2023", "29 Aug 2024 or later")],
)
def test_an_unfit_build_is_refused(help_text, old, new, message):
    with pytest.raises(MLIPError, match=message):
        from_help(Path("lmp"), help_text.replace(old, new))


def test_the_headers_of_the_installed_lammps_are_found(tmp_path):
    program = examine("lmp")
    assert headers.lammps_headers(program, None, tmp_path).samefile(PACKAGE / "include/lammps")
    assert (headers.mpi_headers(program, None) / "mpi.h").exists()
    with pytest.raises(MLIPError, match="uses Open MPI, whose"):
        headers.mpi_headers(program._replace(mpi="Open MPI"), headers.mpi_headers(program, None))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("no-such-lmp -o out", "There is no program no-such-lmp"),
        ("true -o out", "does not print LAMMPS's help"),
        ("false -o out", "-h failed"),
        ("lmp -o old/pair.h", "is a file"),
        ("lmp -o a:b", "without a colon"),
        ("lmp -o out --headers .", "has no pair.h"),
        ("lmp -o out --headers old", "is of LAMMPS 4 Feb 2025, and the program of 22 Jul 2025"),
        ("lmp -o out --mpi-headers old", "mpi.h was not found in old"),
    ],
)
def test_mistakes_are_explained(tmp_path, line, message):
    (tmp_path / "old").mkdir()
    (tmp_path / "old/pair.h").touch()
    (tmp_path / "old/version.h").write_text('#define LAMMPS_VERSION "4 Feb 2025"\n')
    assert message in error_of(f"build-plugin {line}")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("compiler", "message"), [("no-such-c++", "no C++ compiler"), ("false", "does not compile")]
)
def test_a_compiler_that_fails_is_explained(monkeypatch, compiler, message):
    monkeypatch.setenv("CXX", compiler)
    assert message in error_of("build-plugin lmp -o out")
