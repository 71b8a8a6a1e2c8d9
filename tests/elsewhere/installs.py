"""Each way to install the last commit, in a fresh environment and outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from support.programs import REPOSITORY, succeeded

PDB = REPOSITORY / "examples/openmm/methylacetamide.pdb"
IN_ASE = """
import ase.io
from torchmlip.ase import MLIPCalculator
print(MLIPCalculator("model.pt").get_potential_energy(ase.io.read("frames.xyz")))
"""
TRAIN = "mlip train data.train=frames.xyz training.epochs=2"
REPEATABLE = "training.dtype=float64 training.optimizer=adam"
TORCHES = ("2.9.1", "2.10.0", "2.11.0", "2.12.1", "2.13.0", "2.14.1")
PLAIN_TOOLS = ("bash", "sh", "dirname", "env", "grep", "mkdir", "tail", "uname")
WRITE_DATA = """
import ase.io
ase.io.read("frames.xyz").write("start.data", "lammps-data", masses=True, specorder=["Au", "Cu"])
"""
IN_LAMMPS = """
units metal
read_data start.data
pair_style mlip runner ${runner}
pair_coeff * * ${model} Au Cu
run 0
print "energy $(pe)"
"""


def call(*command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)


@pytest.fixture(scope="module")
def sdist(clone, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sdist")
    succeeded(call(sys.executable, "-m", "build", "--sdist", "--outdir", folder, clone))
    return next(folder.iterdir())


@pytest.fixture
def shell(request, tmp_path):
    """Makes an environment from a source with extras, and runs commands in nothing but that.

    Of the system's programs they see only a few, and no compiler. Nor does the wheel's install.
    """
    for name in PLAIN_TOOLS:
        (tmp_path / "tools").mkdir(exist_ok=True)
        (tmp_path / "tools" / name).symlink_to(shutil.which(name))
    path = f"{tmp_path}/venv/bin:{tmp_path}/tools"

    def installed(source, extras, torch="2.13.0"):
        found = request.getfixturevalue(source)
        url = f"git+file://localhost{found}" if source == "clone" else found.as_uri()
        succeeded(call(sys.executable, "-m", "venv", tmp_path / "venv"))
        pip = [tmp_path / "venv/bin/pip", "install", f"torch=={torch}"]
        for_pip = os.environ | ({"PATH": path} if source == "wheel" else {})
        succeeded(call(*pip, f"torchmlip{extras} @ {url}", env=for_pip))
        env = {"PATH": path, "HOME": tmp_path, "OMP_NUM_THREADS": "1"}
        return lambda line, *words: call(*line.split(), *words, cwd=tmp_path, env=env)

    yield installed
    shutil.rmtree(tmp_path / "venv", ignore_errors=True)


def test_the_wheel_needs_only_torch_and_the_base_system(wheel):
    """auditwheel has tagged it, and would have added any other library to it."""
    names = zipfile.ZipFile(wheel).namelist()
    assert "torchmlip/lib/kernels.fatbin" in names
    assert not [name for name in names if ".libs/" in name and not name.endswith("/")]


def test_the_wheel_trains_with_every_torch_and_runs_with_none(shell, alloy_frames, tmp_path):
    run = shell("wheel", "[lammps]", TORCHES[0])
    shutil.copy(alloy_frames, tmp_path / "frames.xyz")
    (tmp_path / "in.test").write_text(IN_LAMMPS)
    succeeded(call(tmp_path / "venv/bin/python", "-c", WRITE_DATA, cwd=tmp_path))

    def energy_in_lammps(model, runner):
        line = f"mpirun -np 2 lmp -in in.test -var model {model} -var runner {runner}"
        return float(succeeded(run(line)).stdout.rpartition("energy ")[2].split()[0])

    energies, first = [], f"{TORCHES[0]}/model.pt"
    for version in TORCHES:
        succeeded(call(tmp_path / "venv/bin/pip", "install", f"torch=={version}"))
        assert (
            "warning" not in succeeded(run(f"{TRAIN} {REPEATABLE} output={version}")).stderr.lower()
        )
        for runner in ("engine", "torchscript"):
            energies.append(energy_in_lammps(f"{version}/model.pt", runner))
        energies.append(energy_in_lammps(first, "torchscript"))
    succeeded(call(tmp_path / "venv/bin/pip", "uninstall", "--yes", "torch"))
    shutil.copy(tmp_path / first, tmp_path)
    energies += [energy_in_lammps(first, "auto"), float(succeeded(run("python -c", IN_ASE)).stdout)]
    assert energies == pytest.approx([energies[0]] * len(energies), abs=1e-5)


SOURCES = pytest.mark.parametrize("source", ["wheel", "sdist", "clone"])


@SOURCES
def test_with_the_extras(shell, source, tmp_path):
    run = shell(source, "[all]")
    shutil.copytree(REPOSITORY / "examples", tmp_path / "examples")
    demo = succeeded(run("bash examples/silicon/demo.sh demo 10 60 training.epochs=3"))
    assert "OpenMM (PythonForce) ran 20 steps" in demo.stdout
    assert "warning" not in demo.stderr.lower()
    succeeded(run("mlip doctor"))


@SOURCES
def test_without_the_extras(shell, source, alloy_frames, tmp_path):
    run = shell(source, "")
    shutil.copy(alloy_frames, tmp_path / "frames.xyz")
    jobs = [run(f"{TRAIN} output=run"), run("mlip-deploy build run -o model.pt")]
    jobs += [run("mlip eval model.pt frames.xyz"), run("python -c", IN_ASE)]
    for job in jobs:
        assert "warning" not in succeeded(job).stderr.lower()

    findings = json.loads(succeeded(run("mlip doctor --json")).stdout)["findings"]
    fixes = {finding["name"]: finding["fix"] for finding in findings}
    assert fixes["LAMMPS"] == 'pip install "torchmlip[lammps]"'
    for extra, refused in (
        ("openmm", run("mlip-deploy openmm model.pt -o force.pt", PDB)),
        ("openmm", run("python -c", "import torchmlip.openmm")),
        ("lammps", run("python -c", "import torchmlip.lammps; torchmlip.lammps.create()")),
    ):
        assert refused.stderr.endswith(f'is not installed. Run: pip install "torchmlip[{extra}]"\n')

    # That advice works, without another compilation.
    succeeded(call(tmp_path / "venv/bin/pip", "install", "torchmlip[lammps]"))
    assert "starts one LAMMPS on two ranks" in succeeded(run("mlip doctor")).stdout
