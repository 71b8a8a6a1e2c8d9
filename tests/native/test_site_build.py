"""The CMake route of docs/clusters.md. This environment's libraries stand for a site's."""

import os
import shutil
import sysconfig
from pathlib import Path

import pytest
import torch
from support.engines import ase_results, assert_same_results, lammps_input, read_snapshot, snapshot
from support.models import WITHOUT_PLAN
from support.programs import PATH, REPOSITORY, run, succeeded
from support.structures import triclinic
from torchmlip.ase import MLIPCalculator
from torchmlip.installation import built_against

LAMMPS = Path(pytest.importorskip("lammps").__file__).resolve().parent
PREFIX = Path(sysconfig.get_path("data")).resolve()


def configure(folder, **changes):
    options = {
        "CMAKE_DISABLE_FIND_PACKAGE_Python": "ON",
        "CMAKE_INSTALL_PREFIX": folder / "site",
        "MLIP_TORCH_DIR": Path(torch.__file__).resolve().parent,
        "MLIP_LAMMPS_INCLUDE": LAMMPS / "include/lammps",
        "MLIP_LAMMPS_VERSION": built_against("lammps"),
        # The flags of the installed build, so that ccache has its objects.
        "CMAKE_CXX_COMPILER": os.environ.get("CXX", "g++"),
        "MLIP_WERROR": "MLIP_WERROR=ON" in os.environ.get("SKBUILD_CMAKE_DEFINE", ""),
        "MPI_CXX_COMPILER": shutil.which("mpicxx", path=PATH),
        "MLIP_CUDA": "OFF",  # it takes a minute
        **changes,
    }
    flags = [f"-D{name}={value}" for name, value in options.items()]
    return run("cmake", "-G", "Ninja", "-S", REPOSITORY, "-B", folder / "build", *flags)


def install(folder, **changes):
    succeeded(configure(folder, **changes))
    succeeded(run("cmake", "--build", folder / "build", "-j", 2, "-t", "install", timeout=2400))
    shutil.rmtree(folder / "build")


def run_installed(folder, model):
    script = f"{lammps_input(triclinic(), model)}\nrun 0\n{snapshot('site')}"
    (folder / "in.test").write_text(script + 'shell """cat /proc/$PPID/maps > maps"""\n')
    variables = [
        f"LAMMPS_PLUGIN_PATH={folder / 'site/lib/torchmlip'}",
        f"LD_LIBRARY_PATH={PREFIX / 'lib'}",
    ]
    command = ["env", "-i", *variables, PREFIX / "bin/mpiexec.hydra", "-np", 2, LAMMPS / "lmp"]
    return run(*command, "-in", "in.test", cwd=folder)


def libraries_of_a_right_run(folder, model):
    succeeded(run_installed(folder, model))
    atoms, found = read_snapshot(folder, "site")
    assert_same_results(found, ase_results(MLIPCalculator(model), atoms))
    return (folder / "maps").read_text()


def test_the_plugin_builds_and_runs_without_python_or_torch(model_file, tmp_path):
    install(tmp_path, MLIP_TORCH_DIR="")
    libraries = libraries_of_a_right_run(tmp_path, model_file())
    assert f"{tmp_path}/site/lib/torchmlip/libtorchmlip_engine.so" in libraries
    assert "libpython" not in libraries and "libc10" not in libraries
    assert (
        "this plugin was built without it"
        in run_installed(tmp_path, model_file(WITHOUT_PLAN)).stdout
    )


def test_with_libtorch_it_runs_files_without_a_plan(model_file, tmp_path):
    install(tmp_path)
    libraries = libraries_of_a_right_run(tmp_path, model_file(WITHOUT_PLAN))
    assert f"{tmp_path}/site/lib/torchmlip/libtorchmlip-2." in libraries
    assert "libpython" not in libraries


def test_the_engine_alone_needs_neither_lammps_nor_mpi(tmp_path):
    absent = dict.fromkeys(["MLIP_TORCH_DIR", "MLIP_LAMMPS_INCLUDE", "MLIP_LAMMPS_VERSION"], "")
    install(tmp_path, MLIP_PLUGIN="OFF", CMAKE_DISABLE_FIND_PACKAGE_MPI="ON", **absent)
    installed = {path.name for path in (tmp_path / "site").rglob("*.*")}
    assert installed == {"libtorchmlip_engine.so", "torchmlip.h", "build.json"}


def test_an_nvcc_that_fails_costs_only_the_kernels(tmp_path):
    process = succeeded(configure(tmp_path, MLIP_CUDA="ON", MLIP_NVCC=shutil.which("false")))
    assert "kernels are not built" in " ".join(process.stderr.split())
    assert '"cuda": ""' in (tmp_path / "build/build.json").read_text()


def test_the_version_is_read_from_a_source_tree(tmp_path):
    (tmp_path / "pair.h").touch()
    (tmp_path / "version.h").write_text('#define LAMMPS_VERSION "4 Feb 2025"\n')
    process = configure(tmp_path, MLIP_LAMMPS_INCLUDE=tmp_path, MLIP_LAMMPS_SIZES="bigbig")
    assert "LAMMPS 20250204 (BIGBIG)" in succeeded(process).stdout


@pytest.mark.parametrize("option", ["MLIP_TORCH_DIR", "MLIP_LAMMPS_INCLUDE", "MLIP_LAMMPS_VERSION"])
def test_a_missing_option_is_named(tmp_path, option):
    process = configure(tmp_path, **{option: tmp_path if option == "MLIP_TORCH_DIR" else ""})
    assert process.returncode != 0
    assert option in process.stderr
