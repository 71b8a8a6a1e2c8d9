import dataclasses
import json
import re
import shutil
import sys
import zipfile

import numpy as np
import pytest
import torch
import torchmlip
from ase import Atoms
from support.engines import assert_same_results, lammps_input, run_lammps, topology_of
from support.models import STATISTICS, evaluate, randomised, trained_model
from support.programs import run, succeeded
from support.structures import ELEMENTS, triclinic
from torchmlip import MLIPError
from torchmlip.deployment import torchscript
from torchmlip.deployment.build import export
from torchmlip.deployment.trained import read_trained
from torchmlip.deployment.verification import probe_structures
from torchmlip.layers import edge_weights
from torchmlip.models.pace.network import PACE


def test_metadata(model_file):
    metadata = torchmlip.load(model_file()).metadata
    expected = {
        "format_version": 2,
        "architecture": "pace",
        "elements": ELEMENTS,
        "cutoff": 4.0,
        "dtype": "float64",
        "conservative": True,
        "halo_width": 128,
        "parameters": sum(p.numel() for p in trained_model("pace").potential().parameters()),
    }
    assert {key: metadata[key] for key in expected} == expected
    assert {"torchmlip::run_plan", "torchmlip::halo"} < set(metadata["operators"])


def test_a_model_file_can_be_exported_again_without_loss(model_file, tmp_path):
    torchmlip.deploy(model_file(dtype="float32"), tmp_path / "again.pt", dtype="float64")
    weights = read_trained(tmp_path / "again.pt")[0].weights
    torch.testing.assert_close(weights, trained_model("pace").weights, rtol=0, atol=0)
    again, direct = (
        torchmlip.load(p).predict(triclinic()) for p in (tmp_path / "again.pt", model_file())
    )
    assert_same_results(again, direct)


def test_fewer_elements(model_file, tmp_path):
    torchmlip.deploy(model_file(), tmp_path / "cut.pt", elements=["O", "H"])
    cut, atoms = torchmlip.load(tmp_path / "cut.pt"), triclinic()[triclinic().numbers != 6]
    assert_same_results(cut.predict(atoms), torchmlip.load(model_file()).predict(atoms), 1e-6)
    assert (tmp_path / "cut.pt").stat().st_size < model_file().stat().st_size
    with pytest.raises(MLIPError, match="does not know C"):
        cut.predict(triclinic())
    with pytest.raises(MLIPError, match="does not know Si"):
        torchmlip.deploy(model_file(), tmp_path / "other.pt", elements=["Si"])


def test_given_reference_energies_survive_freezing(tmp_path):
    anchored = randomised({"channels": 4}, STATISTICS.model_copy(update={"anchored": True}))
    export(anchored, tmp_path / "model.pt", "float64", ELEMENTS)
    energies = [torchmlip.load(tmp_path / "model.pt").predict(Atoms(e))["energy"] for e in ELEMENTS]
    assert energies == pytest.approx(STATISTICS.reference_energies, abs=1e-10)


@pytest.mark.parametrize("case", ["pace", "mace", "mace-foundation", "mace-late_envelope"])
def test_tables_that_would_be_too_large_are_left_out_with_a_warning(
    tmp_path, monkeypatch, caplog, case
):
    monkeypatch.setattr(edge_weights, "MOST_TABLE_NUMBERS", 1000)
    export(trained_model(case), tmp_path / "model.pt", "float64", ELEMENTS)
    assert caplog.text.count("evaluates its radial networks on every edge") == 1
    forces = evaluate(trained_model(case).potential(), triclinic())[1]
    assert_same_results(
        torchmlip.load(tmp_path / "model.pt").predict(triclinic()), {"forces": forces}
    )


@pytest.mark.parametrize("route", ["plan", "layers"])
def test_a_wrong_export_is_caught_and_the_old_file_kept(tmp_path, monkeypatch, route):
    frozen, add_steps = PACE.frozen, PACE.add_steps

    def wrong_layers(self, target):
        self.first.product.weight.data *= 1.01
        return frozen(self, target)

    def wrong_plan(self, plan, target):
        plan.energy_scale *= 1.01
        return add_steps(self, plan, target)

    monkeypatch.setattr(
        PACE, *{"plan": ("add_steps", wrong_plan), "layers": ("frozen", wrong_layers)}[route]
    )
    (tmp_path / "model.pt").write_text("old")
    with pytest.raises(MLIPError, match="differs from the trained one"):
        export(trained_model("pace"), tmp_path / "model.pt", "float64", ELEMENTS)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("model.pt", "old")]


def test_a_model_that_overflows_on_random_packings_is_exported(tmp_path):
    trained = trained_model("leignn")
    name = "network.body.filters.functions.weight"
    steep = dataclasses.replace(
        trained, weights={**trained.weights, name: 1e5 * trained.weights[name]}
    )
    packing = probe_structures(steep.statistics, ELEMENTS, steep.options.cutoff)[0]
    assert np.abs(evaluate(steep.potential(), packing)[1]).max() > np.finfo(np.float32).max
    check = export(steep, tmp_path / "model.pt", "float32", ELEMENTS)["check"]
    assert check["largest_force"] > 1e12  # so it was expanded no further than needed


def test_a_portable_file_needs_only_torch(model_file):
    atoms = triclinic()
    lists = [
        array.tolist() for array in (atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc)
    ]
    script = f"""
import sys
sys.modules.update(torchmlip=None, e3nn=None, ase=None)
import numpy, torch
inputs = [torch.tensor(numpy.array(values)) for values in {lists}]
model = torch.jit.load(sys.argv[1])
for _ in range(4):  # the default executor optimises after the first calls
    forces = model(*inputs)["forces"]
print(forces.tolist())
"""
    forces = json.loads(
        succeeded(run(sys.executable, "-c", script, model_file(portable=True))).stdout
    )
    np.testing.assert_allclose(
        forces, torchmlip.load(model_file()).predict(atoms)["forces"], atol=1e-10
    )
    assert "torchmlip::" in run(sys.executable, "-c", script, model_file()).stderr


def with_version(source, target, version):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name.endswith("metadata.json"):
                content = json.dumps({**json.loads(content), "format_version": version})
            new.writestr(name, content)


BAD_FILES = {
    "absent": (lambda good, path: None, "does not exist|Cannot open the model file"),
    "folder": (lambda good, path: path.mkdir(), "is a folder|is not a"),
    "empty": (lambda good, path: path.touch(), "not a torchmlip model file"),
    "text": (lambda good, path: shutil.copy(__file__, path), "not a torchmlip model file"),
    "cut off": (lambda good, path: path.write_bytes(good.read_bytes()[:100_000]), "or is cut off"),
    "tensors": (lambda good, path: torch.save({"a": torch.ones(1)}, path), "not a torchmlip model"),
    "foreign": (
        lambda good, path: path.write_bytes(
            torchscript.to_bytes(torchscript.compile_module(torch.nn.ReLU()))
        ),
        "not a torchmlip model file",
    ),
    "newer": (
        lambda good, path: with_version(good, path, 99),
        "format version 99.* up to version 2",
    ),
}


@pytest.fixture(params=BAD_FILES)
def bad_file(request, model_file, tmp_path):
    make, message = BAD_FILES[request.param]
    make(model_file(), tmp_path / "bad.pt")
    return tmp_path / "bad.pt", message


def test_python_explains_a_bad_file(bad_file, tmp_path):
    path, message = bad_file
    with pytest.raises(MLIPError, match=message):
        torchmlip.load(path)
    with pytest.raises(MLIPError, match=message):
        torchmlip.deploy(path, tmp_path / "out.pt")


def test_openmm_explains_a_bad_file(bad_file):
    topology = topology_of(triclinic())
    from torchmlip.openmm import create_system

    with pytest.raises(MLIPError, match=bad_file[1]):
        create_system(bad_file[0], topology)


def test_lammps_explains_a_bad_file_once(bad_file, tmp_path):
    script = lammps_input(triclinic(), "bad.pt")
    process = run_lammps(tmp_path, script, ranks=2)
    assert process.returncode == 1
    assert len(re.findall(f"ERROR.*(?:{bad_file[1]})", process.stdout + process.stderr)) == 1
