"""Each way to install the last commit, in a fresh environment and outside the checkout.

It compiles five times, so only `make test-installs` runs it.
"""

import json
import shutil
import subprocess
import sys

import pytest
from support.programs import REPOSITORY, succeeded

PDB = REPOSITORY / "examples/openmm/methylacetamide.pdb"
IN_ASE = """
import ase.io
from torchmlip.ase import MLIPCalculator
print(MLIPCalculator("model.pt").get_potential_energy(ase.io.read("frames.xyz")))
"""
TRAIN = "mlip train data.train=frames.xyz training.epochs=2 output=run"


def call(*command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clone")
    succeeded(call("git", "clone", REPOSITORY, folder))
    return folder


@pytest.fixture(scope="module")
def built(clone, tmp_path_factory):
    """An sdist, and a wheel that is built from it."""
    folder = tmp_path_factory.mktemp("dist")
    succeeded(call(sys.executable, "-m", "build", "--outdir", folder, clone))
    return folder


@pytest.fixture
def shell(request, tmp_path):
    """Makes an environment from a source with extras, and runs commands in nothing but that."""

    def installed(source, extras):
        if source == "git":
            url = f"git+file://localhost{request.getfixturevalue('clone')}"
        else:
            [file] = request.getfixturevalue("built").glob(f"*.{source}")
            url = file.as_uri()
        succeeded(call(sys.executable, "-m", "venv", tmp_path / "venv"))
        succeeded(call(tmp_path / "venv/bin/pip", "install", f"torchmlip{extras} @ {url}"))
        env = {
            "PATH": f"{tmp_path}/venv/bin:/usr/bin:/bin",
            "HOME": tmp_path,
            "OMP_NUM_THREADS": "1",
        }
        return lambda line, *words: call(*line.split(), *words, cwd=tmp_path, env=env)

    yield installed
    shutil.rmtree(tmp_path / "venv", ignore_errors=True)


SOURCES = pytest.mark.parametrize("source", ["whl", "tar.gz", "git"])


@SOURCES
def test_with_the_extras(shell, source, tmp_path):
    run = shell(source, "[all]")
    shutil.copytree(REPOSITORY / "examples", tmp_path / "examples")
    demo = succeeded(run("bash examples/silicon/demo.sh demo 0.15 60"))
    assert "OpenMM (PythonForce) ran 20 steps" in demo.stdout
    assert "warning" not in demo.stderr.lower()
    succeeded(run("mlip doctor"))


@SOURCES
def test_without_the_extras(shell, source, alloy_frames, tmp_path):
    run = shell(source, "")
    shutil.copy(alloy_frames, tmp_path / "frames.xyz")
    jobs = [run(TRAIN), run("mlip-deploy build run -o model.pt")]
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
