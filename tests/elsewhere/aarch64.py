"""The engine, compiled for 64-bit Arm and run under qemu, against plain torch on this machine.

Debian has the tools as g++-aarch64-linux-gnu and qemu-user.
"""

import copy
import json
import subprocess
from pathlib import Path

import ase.io
import numpy as np
import pytest
from support.models import CASES, eager_potential, evaluate
from support.programs import REPOSITORY, run, succeeded
from support.structures import ethanol, many
from torchmlip.deployment.metadata import read_metadata, read_plan
from torchmlip.ops.library import use_references_

COMPILER, QEMU = "aarch64-linux-gnu-g++", ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"]
STORED = sorted(REPOSITORY.glob("tests/release/format_*/*-plan"))


@pytest.fixture(scope="module")
def on_arm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("aarch64")
    succeeded(run(COMPILER, "--version"))
    succeeded(run(QEMU[0], "--version"))
    options = {"SYSTEM_NAME": "Linux", "SYSTEM_PROCESSOR": "aarch64", "CXX_COMPILER": COMPILER}
    flags = [f"-DCMAKE_{name}={value}" for name, value in options.items()]
    flags += [f"-DCMAKE_INSTALL_PREFIX={folder}", "-DMLIP_PLUGIN=OFF", "-DMLIP_CUDA=OFF"]
    flags += ["-DMLIP_WERROR=ON", "-GNinja"]
    succeeded(run("cmake", "-S", REPOSITORY, "-B", folder / "build", *flags))
    succeeded(run("cmake", "--build", folder / "build", "-t", "install", timeout=2400))
    source, libraries = Path(__file__).with_name("evaluate.cpp"), folder / "lib/torchmlip"
    linking = ["-L", libraries, "-ltorchmlip_engine", f"-Wl,-rpath,{libraries}"]
    succeeded(run(COMPILER, "-I", folder / "include", source, *linking, "-o", folder / "evaluate"))

    def evaluated(model, atoms, threads=1):
        rows = [*(atoms.cell.array * atoms.pbc.all()), *([x.symbol, *x.position] for x in atoms)]
        text = "\n".join(" ".join(map(str, row)) for row in rows)
        command = [*QEMU, folder / "evaluate", model, str(threads)]
        process = subprocess.run(command, input=text, capture_output=True, text=True, timeout=600)
        numbers = np.array(succeeded(process).stdout.split(), float)
        by_atom = numbers[:-9].reshape(-1, 4)
        return by_atom[:, 0], by_atom[:, 1:], numbers[-9:].reshape(3, 3)

    return evaluated


@pytest.mark.parametrize("case", CASES)
def test_float64_on_two_threads_equals_plain_torch(on_arm, model_file, case):
    metadata = read_metadata(model_file(case))
    if read_plan(model_file(case), metadata) is None:
        pytest.skip("this model has no plan")
    atoms = ethanol() if eager_potential(case).options.isolated_only else many()
    reference = copy.deepcopy(eager_potential(case))
    use_references_(reference)
    energy, forces, *stress = evaluate(reference, atoms)
    energies, found, virial = on_arm(model_file(case), atoms, threads=2)
    tolerance = 1e-5 * np.abs(forces).max()  # of the radial tables
    np.testing.assert_allclose(found, forces, rtol=0, atol=tolerance)
    np.testing.assert_allclose(energies.sum(), energy[0], rtol=0, atol=len(atoms) * tolerance)
    if stress and atoms.pbc.all():
        np.testing.assert_allclose(virial / atoms.get_volume(), stress[0][0], atol=tolerance)


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
def test_float32_repeats_the_stored_outputs(on_arm, folder):
    probe = "molecules_probe.xyz" if "molecules" in folder.name else "probe.xyz"
    energies, forces, _ = on_arm(folder / "model.pt", ase.io.read(folder.parent / probe))
    stored = json.loads((folder / "outputs.json").read_text())
    np.testing.assert_allclose(energies, stored["energies"], rtol=2e-5, atol=2e-5)
    np.testing.assert_allclose(forces, stored["forces"], rtol=2e-5, atol=2e-5)
