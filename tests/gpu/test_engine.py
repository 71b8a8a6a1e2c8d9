"""The engine on a GPU, beside the same on the CPU. None of this needs torch to have CUDA."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torchmlip
from ase import Atoms
from support.engines import ase_results, assert_same_results, openmm_results, topology_of
from support.models import randomised
from support.plans import engine_of, evaluate_plan, mixture, planned, statistics_of
from support.structures import corner, ethanol, slab, thin, triclinic
from torchmlip import _engine
from torchmlip.ase import MLIPCalculator
from torchmlip.errors import MLIPError
from torchmlip.installation import library_folder

# With the defaults, which the physics suite has, these take every type of step.
VARIANTS = ["pace-one_product", "mace-foundation", "ictp-three_layers", "ictp-sym+lt"]
VARIANTS += ["mace-gated", "nequip-sevennet"]
VARIANTS += ["leignn-vanilla", "leignn-direct", "leignn-paper"]
VARIANTS += ["gemnet-dQ", "gemnet-ablated", "mabnet-deep"]


def on_both(path):
    return [torchmlip.load(path, device) for device in ("cuda", "cpu")]


def test_every_kernel_equals_the_cpus():
    trials = _engine.try_kernels(0)
    assert [trial for trial in trials if not trial["deviation"] <= trial["tolerance"] / 100] == []
    built = re.findall(rb"\.entry (\w+)\(", (library_folder() / "kernels.fatbin").read_bytes())
    assert {trial["name"].encode() for trial in trials} == set(built) - {b"probe"}


@pytest.mark.parametrize("case", VARIANTS)
def test_a_model_file_gives_the_numbers_of_the_cpu(model_file, case):
    gpu, cpu = on_both(model_file(case))
    assert gpu.device == "cuda"
    dense = triclinic()
    dense.set_cell(0.8 * dense.cell, scale_atoms=True)
    for atoms in (thin(), corner(), dense, slab()):
        both = (x.predict(atoms, descriptors=True, extrapolation=True) for x in (gpu, cpu))
        assert_same_results(*both)
    assert gpu.predict(Atoms("O"))["energy"] == pytest.approx(cpu.predict(Atoms("O"))["energy"])
    assert gpu.predict(Atoms())["forces"].shape == (0, 3)


@pytest.mark.parametrize(
    "case", ["pace-one_product", "ictp-three_layers", "leignn-vanilla+nmu", "mabnet-two_body"]
)
def test_more_atoms_than_a_block_takes(model_file, case):
    """From 100 atoms on, buffers also share their memory in other ways."""
    atoms = triclinic().repeat((3, 3, 1))
    atoms.rattle(0.05)
    assert_same_results(*(x.predict(atoms) for x in on_both(model_file(case))))


@pytest.mark.parametrize("booster", ["none", "one_product"])
def test_weights_that_are_formed_edge_by_edge(booster):
    options = {"channels": 20, "l_max": 2, "booster": booster}
    trained = randomised(options, statistics_of(30))
    plan, arrays, _ = planned(trained, tolerance=1e-7)
    elements = trained.statistics.elements
    atoms = mixture(elements)
    atoms.rattle(0.01)  # else rounding picks the densest and the thinnest atom among their copies
    found, expected = (
        evaluate_plan(engine_of(plan, arrays, device), elements, atoms)
        for device in ("cuda", "cpu")
    )
    np.testing.assert_allclose(found.pop("extent")[:7], expected.pop("extent")[:7], atol=1e-12)
    assert_same_results(found, expected)


@pytest.mark.parametrize("seed", range(12))
def test_the_search_finds_the_cpus_edges_in_any_cell(model_file, seed):
    """Each structure may have far more or far fewer edges than the one before."""
    generator = np.random.default_rng(seed)
    cell = np.diag(generator.choice([2.5, 5.0, 9.0, 30.0], 3)) + generator.normal(0, 0.4, (3, 3))
    scaled = generator.uniform(-3, 3, (generator.integers(2, 9), 3))
    atoms = Atoms(f"C{len(scaled)}", scaled_positions=scaled, cell=cell)
    atoms.pbc = generator.random(3) < 0.7
    atoms += Atoms("H", [atoms.positions[0] + 0.7])
    assert_same_results(*(x.predict(atoms) for x in on_both(model_file("leignn-vanilla+nmu"))))


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (Atoms("CO", [[0, 0, 0], [np.nan, 0, 0]]), "not a finite number"),
        (Atoms("CO", [[1, 1, 1], [1, 1, 1]]), "same"),
        (Atoms("C", cell=[0.25] * 3, pbc=True), "in Angstrom"),
        (Atoms("C", pbc=True), "no volume"),
    ],
)
def test_a_bad_structure_is_explained_and_leaves_nothing_behind(model_file, atoms, message):
    gpu, cpu = on_both(model_file("leignn-vanilla+nmu"))
    with pytest.raises(MLIPError, match=message):
        gpu.predict(atoms)
    assert_same_results(gpu.predict(thin()), cpu.predict(thin()))


def test_leignn_warns_of_the_same_excursions(model_file, caplog):
    crushed, logs = ethanol(), []
    crushed.positions *= 0.6
    for device in ("cuda", "cpu"):
        calculator = MLIPCalculator(model_file("leignn"), device)
        caplog.clear()
        calculator.get_forces(crushed)
        logs.append(caplog.messages)
    assert logs[0] == logs[1] != []


def test_a_committee_of_several_reaches_and_precisions(model_file):
    paths = [model_file("leignn-vanilla+nmu"), model_file("mace-late_envelope", "float32")]
    found, expected = (ase_results(MLIPCalculator(paths, x), triclinic()) for x in ("cuda", "cpu"))
    assert_same_results(found, expected, 1e-4)


def test_threads_take_turns(model_file):
    models = [
        torchmlip.load(model_file(x), "cuda") for x in ("leignn-capped", "mace-late_envelope")
    ]
    jobs = [(model, atoms) for atoms in (thin(), triclinic(), slab()) for model in models] * 2
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda job: job[0].predict(job[1]), jobs))
    for (model, atoms), results in zip(jobs, found, strict=True):
        assert_same_results(results, model.predict(atoms))


def test_a_saved_openmm_force_keeps_its_device(model_file):
    openmm = pytest.importorskip("openmm")
    from torchmlip.openmm import create_system

    path, atoms = model_file("mace-late_envelope"), triclinic()
    system = create_system(path, topology_of(atoms), device="cuda")
    text = openmm.XmlSerializer.serialize(system)
    saved, pickled = openmm.XmlSerializer.deserialize(text), re.search(r'function="(\w+)"', text)
    assert pickle.loads(bytes.fromhex(pickled[1])).engine.on_gpu
    expected = ase_results(MLIPCalculator(path, "cpu"), atoms)
    assert_same_results(openmm_results(saved, atoms), expected)
