"""The engine as Python's callers see it."""

import sys
import threading
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor

import ase.io
import numpy as np
import pytest
import safetensors.numpy
import torch
import torchmlip
from ase import Atoms
from support.engines import assert_same_results
from support.models import batch_of, evaluate, randomised, trained_model
from support.plans import mixture, statistics_of
from support.programs import run, succeeded
from support.structures import ELEMENTS, ethanol, thin, triclinic
from torchmlip import MLIPError
from torchmlip.ase import MLIPCalculator
from torchmlip.deployment import torchscript
from torchmlip.deployment.build import export
from torchmlip.deployment.trained import read_trained
from torchmlip.layers.product import ProductBasis
from torchmlip.models.leignn.layer import Update

WITHOUT_TORCH = """
import pickle, sys
sys.modules["torch"] = None
import ase.io, openmm, openmm.app as app, torchmlip
from torchmlip.ase import MLIPCalculator
from torchmlip.openmm import create_system

model, atoms = sys.argv[1], ase.io.read("atoms.xyz")
print(MLIPCalculator([model, model]).get_potential_energy(atoms))
print(torchmlip.load(model).predict([atoms], descriptors=True)[0]["energy"])
topology = app.Topology()
residue = topology.addResidue("MOL", topology.addChain())
for symbol in atoms.symbols:
    topology.addAtom(symbol, app.Element.getBySymbol(symbol), residue)
system = pickle.loads(pickle.dumps(create_system(model, topology, "pythonforce")))
platform = openmm.Platform.getPlatformByName("Reference")
context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
context.setPositions(atoms.positions / 10)
print(context.getState(getEnergy=True).getPotentialEnergy()._value / 96.48533212331002)
"""


def test_ase_and_openmm_need_no_torch(model_file, tmp_path):
    pytest.importorskip("openmm")
    ase.io.write(tmp_path / "atoms.xyz", ethanol())
    process = run(sys.executable, "-c", WITHOUT_TORCH, model_file(), cwd=tmp_path)
    energy = torchmlip.load(model_file()).predict(ethanol())["energy"]
    assert [float(x) for x in succeeded(process).stdout.split()] == pytest.approx(
        [energy] * 3, abs=1e-6
    )


@pytest.mark.parametrize(
    "imports",
    [
        "torchmlip.ase, torch",
        "torch, torchmlip.ase",
        "torchmlip.openmm, torch",
        "torchmlip.ase, torchmlip.ops, torch",
    ],
)
def test_an_import_of_ours_lets_torch_open_a_model_file(model_file, imports):
    pytest.importorskip("openmm")
    script = f"import sys, {imports}; print(torch.jit.load(sys.argv[1]).architecture)"
    assert succeeded(run(sys.executable, "-c", script, model_file())).stdout == "pace\n"


def test_other_threads_run_during_a_step(model_file):
    """With so long a switch interval, a thread gives the GIL up only by choice."""
    model, atoms = torchmlip.load(model_file()), triclinic().repeat(4)
    arguments = (
        [(model._engine, model._places(atoms))],
        atoms.positions,
        atoms.cell.array,
        atoms.pbc,
    )
    events, interval = [], sys.getswitchinterval()

    def compute():
        events.append("started")
        for _ in range(5):
            torchmlip._engine.evaluate(*arguments, False, False, False, 1)
        events.append("finished")

    sys.setswitchinterval(100)
    try:
        (thread := threading.Thread(target=compute)).start()
        while not events:
            time.sleep(0.001)
        events.append("meanwhile")
        thread.join()
    finally:
        sys.setswitchinterval(interval)
    assert events == ["started", "meanwhile", "finished"]


def test_threads_may_share_a_model(model_file):
    model, structures = torchmlip.load(model_file("leignn")), [triclinic(), thin(), ethanol()] * 20
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(model.predict, structures))
    for results, expected in zip(found, model.predict(structures), strict=True):
        assert_same_results(results, expected, 1e-12)


def test_a_list_names_its_faulty_structure(model_file):
    model = torchmlip.load(model_file())
    assert model.predict([]) == []
    with pytest.raises(MLIPError, match=r"Structure 1 .*does not know Si"):
        model.predict((ethanol(), Atoms("Si")))
    with pytest.raises(MLIPError, match=r"an ase\.Atoms, or a list of them"):
        model.predict([ethanol(), "frames.xyz"])


@pytest.mark.parametrize("case", ["pace", "mace", "ictp", "leignn"])
def test_descriptors_are_the_scalars_of_each_layer(model_file, case):
    potential, scalars = trained_model(case).potential(), []
    for module in potential.modules():
        if isinstance(module, ProductBasis):
            module.register_forward_hook(lambda *call: scalars.append(call[2][:, 0]))
        elif isinstance(module, Update):
            module.register_forward_hook(lambda *call: scalars.append(call[2].scalars))
    batch = batch_of(potential, [ethanol()])
    potential(batch.vectors, batch.graph)
    expected, turned = torch.cat(scalars, 1).detach().numpy(), ethanol()
    turned.rotate(70, (1, 2, 3))
    for results in torchmlip.load(model_file(case)).predict([ethanol(), turned], descriptors=True):
        np.testing.assert_allclose(
            results["descriptors"], expected, atol=1e-7 * np.abs(expected).max()
        )


def test_a_file_without_a_plan_has_no_descriptors(model_file):
    with pytest.raises(MLIPError, match="Descriptors come from the engine"):
        torchmlip.load(model_file(portable=True)).predict(ethanol(), descriptors=True)


def test_torchscript_calls_the_same_engine(model_file):
    """In float32, the layers' rounding would differ."""
    model = torchmlip.load(model_file(dtype="float32"))
    tensors, expected = torchscript.structure_tensors(triclinic()), model.predict(triclinic())
    for module in (model.module, model.module.double()):
        np.testing.assert_array_equal(module(*tensors)["forces"], expected["forces"])


def test_a_committee_shares_one_search(model_file, tmp_path):
    """Also where its members reach differently far."""
    export(randomised({"channels": 4, "cutoff": 3.0}), tmp_path / "short.pt", "float64", ELEMENTS)
    files = [tmp_path / "short.pt", model_file(), model_file("leignn")]
    alone = [torchmlip.load(path).predict(triclinic())["forces"] for path in files]
    calculator, before = MLIPCalculator(files), torch.ops.torchmlip.neighbor_searches()
    calculator.get_forces(thin())
    assert torch.ops.torchmlip.neighbor_searches() == before + 1
    np.testing.assert_allclose(calculator.get_forces(triclinic()), np.mean(alone, 0), atol=1e-10)


@pytest.mark.parametrize("architecture", ["pace", "ictp"])
def test_a_file_of_89_elements_is_little_larger_than_its_weights(tmp_path, architecture):
    trained = randomised({"architecture": architecture}, statistics_of(89))
    trained.weights.update({name: x.float() for name, x in trained.weights.items()})
    path, atoms = tmp_path / "model.pt", mixture(["Si", "O", "Bi"])
    metadata = export(trained, path, "float32", trained.statistics.elements)
    assert path.stat().st_size < 1.5 * 4 * metadata["parameters"]
    torch.testing.assert_close(read_trained(path)[0].weights, trained.weights, rtol=0, atol=0)
    stored = zipfile.ZipFile(path).read(f"archive/{metadata['plan']['arrays']}")
    assert {f"weights/{name}" for name in trained.weights} < safetensors.numpy.load(stored).keys()

    model, forces = torchmlip.load(path), evaluate(trained.potential(), atoms)[1]
    by_layers = model.module.by_layers(*torchscript.structure_tensors(atoms))
    for found in (model.predict(atoms), by_layers):
        np.testing.assert_allclose(found["forces"], forces, atol=1e-4 * np.abs(forces).max())
