import pickle

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from support.devices import needs_no_gpu
from support.engines import ase_results, assert_same_results
from support.structures import ethanol, triclinic
from torchmlip import MLIPError
from torchmlip.ase import MLIPCalculator


def test_shares_add_up_to_the_totals(model_file):
    atoms = triclinic()
    atoms.calc = MLIPCalculator(model_file())
    assert atoms.get_potential_energies().sum() == pytest.approx(
        atoms.get_potential_energy(), abs=1e-9
    )
    assert atoms.get_stresses().shape == (len(atoms), 6)
    np.testing.assert_allclose(atoms.get_stresses().sum(0), atoms.get_stress())


def test_a_molecule_has_no_stress(model_file):
    atoms = ethanol()
    atoms.calc, atoms.cell = MLIPCalculator(model_file()), [50, 50, 50]
    with pytest.raises(PropertyNotImplementedError, match="periodic cell"):
        atoms.get_stress()


def test_a_committee_gives_the_mean_and_the_spread(model_file):
    paths = [model_file(), model_file("pace-no_booster")]
    first, second = (ase_results(MLIPCalculator(path), triclinic()) for path in paths)
    mean = {name: (first[name] + second[name]) / 2 for name in first}
    assert_same_results(ase_results(MLIPCalculator(paths), triclinic()), mean)
    committee = MLIPCalculator(paths)
    np.testing.assert_allclose(
        committee.get_property("force_deviation", triclinic()),
        np.linalg.norm(first["forces"] - second["forces"], axis=1) / 2,
    )
    assert committee.get_property("energy_deviation") == pytest.approx(
        abs(first["energy"] - second["energy"]) / 2
    )
    with pytest.raises(PropertyNotImplementedError):
        MLIPCalculator(paths[0]).get_property("force_deviation", triclinic())


@pytest.mark.parametrize(
    ("change", "is_new"),
    [
        (lambda atoms: None, False),
        (lambda atoms: atoms.set_momenta(np.ones((12, 3))), False),
        (lambda atoms: atoms.rattle(1e-10), True),
        (lambda atoms: atoms.set_cell(1.01 * atoms.cell), True),
        (lambda atoms: atoms.set_pbc([True, False, True]), True),
        (lambda atoms: atoms.set_atomic_numbers(atoms.numbers[::-1].copy()), True),
        (lambda atoms: atoms.pop(), True),
    ],
)
def test_results_are_kept_until_the_structure_changes(model_file, change, is_new):
    atoms = triclinic()
    atoms.calc = MLIPCalculator(model_file())
    atoms.get_stress()
    change(atoms)
    assert atoms.calc.calculation_required(atoms, ["energy", "forces", "stress"]) == is_new
    expected = ase_results(MLIPCalculator(model_file()), atoms)["forces"]
    atoms.get_forces()[:] = 0  # a caller's array is its own
    np.testing.assert_allclose(atoms.get_forces(), expected, rtol=0, atol=1e-12)


def test_each_step_leaves_its_own_copy_of_the_atoms(model_file):
    atoms, seen, kept = triclinic(), [], []
    atoms.calc = MLIPCalculator(model_file())
    for step in range(3):
        atoms.positions[0] += 0.01
        atoms.info["step"] = step
        atoms.set_momenta(np.full((12, 3), step))
        atoms.get_forces()
        seen.append(atoms.copy())
        kept.append(atoms.calc.atoms)
    assert kept == seen
    assert [(x.info["step"], x.get_momenta().max()) for x in kept] == [(0, 0), (1, 1), (2, 2)]


def test_the_stress_comes_along_once_it_was_asked_for(model_file):
    atoms = triclinic()
    atoms.calc = MLIPCalculator(model_file())
    for is_known in (False, True):
        atoms.rattle(0.01)
        atoms.get_forces()
        assert ("stress" in atoms.calc.results) == is_known
        assert atoms.get_stress().any()


def test_a_calculator_pickles(model_file):
    calculator = MLIPCalculator(model_file())
    copy = pickle.loads(pickle.dumps(calculator))
    assert_same_results(ase_results(copy, ethanol()), ase_results(calculator, ethanol()))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_forces_survive_a_callers_gradient_mode(model_file, mode):
    path = model_file()
    with mode():
        found = ase_results(MLIPCalculator(path), ethanol())
        assert not torch.is_grad_enabled()
    assert_same_results(found, ase_results(MLIPCalculator(model_file()), ethanol()))


def test_float32_resolves_a_small_move_in_a_large_system(model_file):
    atoms = triclinic().repeat(4)
    atoms.calc = MLIPCalculator(model_file(dtype="float32"))
    energy, forces = atoms.get_potential_energy(), atoms.get_forces()
    index = np.unravel_index(np.abs(forces).argmax(), forces.shape)
    atoms.positions[index] += 1e-3
    assert energy - atoms.get_potential_energy() == pytest.approx(1e-3 * forces[index], rel=0.02)


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (Atoms("Si"), "does not know Si: its elements are H, C, O"),
        (Atoms("HCO", [[1, 0, 0], [0, 0, 0], [0, 0, 0]]), "Atoms 1 and 2 .* on the same spot"),
        (Atoms("C", pbc=True), "^The cell has no volume"),
        (Atoms("C", [[np.inf, 0, 0]]), "^A position is not a finite number"),
    ],
)
def test_mistakes_are_named(model_file, atoms, message):
    with pytest.raises(MLIPError, match=message):
        MLIPCalculator(model_file()).get_forces(atoms)
    assert torch.is_grad_enabled()


@needs_no_gpu
def test_asking_for_a_gpu_that_is_not_there(model_file):
    with pytest.raises(MLIPError, match="no usable GPU"):
        MLIPCalculator(model_file(), device="cuda")
