import copy
import functools

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, molecule
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support.devices import DEVICE
from support.models import (
    CASES,
    CONSERVATIVE_CASES,
    MIRROR_CASES,
    SMOOTH_CASES,
    STATISTICS,
    batch_of,
    evaluate,
    randomised,
    trained_model,
)
from support.structures import ELEMENTS, ethanol, slab, thin, triclinic
from torchmlip.models.registry import ARCHITECTURES
from torchmlip.training.predictions import predict

EXACT = {"rtol": 1e-14, "atol": 1e-10}
ROTATION = Rotation.from_rotvec([0.7, -1.9, 0.4]).as_matrix()


def transformed(atoms, matrix):
    return Atoms(atoms.numbers, atoms.positions @ matrix, cell=atoms.cell @ matrix, pbc=atoms.pbc)


@functools.cache
def unshifted_potential(case):
    statistics = STATISTICS.model_copy(update={"reference_energies": [0.0] * 3})
    return randomised(CASES[case], statistics).potential()


@pytest.fixture
def unshifted(case):
    """Without the large reference energies, whose rounding would swamp small differences."""
    return copy.deepcopy(unshifted_potential(case)).to(DEVICE)


def assert_follows(potential, matrix):
    energy, forces, *stress = evaluate(potential, triclinic())
    moved = evaluate(potential, transformed(triclinic(), matrix))
    assert np.abs(forces).max() > 1e-2
    assert_allclose(moved[0], energy, **EXACT)
    assert_allclose(moved[1], forces @ matrix, **EXACT)
    if potential.options.conservative:
        assert_allclose(moved[2], matrix.T @ stress[0] @ matrix, **EXACT)


def test_rotation(potential):
    assert_follows(potential, ROTATION)


@pytest.mark.parametrize("matrix", [-np.eye(3), -ROTATION], ids=["alone", "turned"])
@pytest.mark.parametrize("case", MIRROR_CASES)
def test_inversion(potential, matrix):
    assert_follows(potential, matrix)


@pytest.mark.parametrize("case", CASES.keys() - set(MIRROR_CASES))
def test_a_model_without_mirror_symmetry_says_so(potential):
    energies = evaluate(potential, triclinic(), transformed(triclinic(), -np.eye(3)))[0]
    assert abs(energies[0] - energies[1]) > 1e-8
    assert "no mirror symmetry" in potential.options.limits()[0]


def test_translation_and_wrapping(potential):
    atoms = triclinic()
    atoms.translate([31.4, -7.7, 0.3])
    atoms.positions[2] += np.array([3, -2, 5]) @ atoms.cell
    for moved, expected in zip(
        evaluate(potential, atoms), evaluate(potential, triclinic()), strict=True
    ):
        assert_allclose(moved, expected, **EXACT)


def test_permutation(potential):
    order = np.random.default_rng(0).permutation(len(triclinic()))
    energy, forces, *_ = evaluate(potential, triclinic())
    shuffled = evaluate(potential, triclinic()[order])
    assert_allclose(shuffled[0], energy, **EXACT)
    assert_allclose(shuffled[1], forces[order], **EXACT)


@pytest.mark.parametrize("make", [thin, slab, ethanol])
@pytest.mark.parametrize("case", CONSERVATIVE_CASES)
def test_forces_are_the_energys_gradient(unshifted, make):
    forces = evaluate(unshifted, make())[1]
    for direction in np.random.default_rng(0).normal(size=(3, *forces.shape)):
        ahead, behind = make(), make()
        ahead.positions += 1e-6 * direction
        behind.positions -= 1e-6 * direction
        energies = evaluate(unshifted, ahead, behind)[0]
        assert (energies[1] - energies[0]) / 2e-6 == pytest.approx(
            (forces * direction).sum(), rel=1e-6, abs=1e-7
        )


@pytest.mark.parametrize("make", [thin, triclinic])
@pytest.mark.parametrize("case", CONSERVATIVE_CASES)
def test_stress_is_the_energys_gradient_by_strain(unshifted, make):
    atoms = make()
    stress = evaluate(unshifted, atoms)[2][0]
    for row, column in zip(*np.triu_indices(3), strict=True):
        strain = np.zeros((3, 3))
        strain[row, column] = 1e-6
        energies = evaluate(
            unshifted, *(transformed(atoms, np.eye(3) + s) for s in (strain, -strain))
        )[0]
        expected = (energies[0] - energies[1]) / 2e-6 / atoms.get_volume()
        assert stress[row, column] == pytest.approx(expected, rel=1e-6, abs=1e-8)


def crossing_jumps(potential, radius):
    """The changes in energy and force as an atom with a bonded neighbour crosses `radius`."""
    sides = [
        Atoms("CHOH", [[0, 0, 0], [-0.7, 0.8, 0], [r, 0, 0], [r + 0.6, 0.3, 0.8]])
        for r in (radius - 1e-10, radius + 1e-10)
    ]
    energies, forces, *_ = evaluate(potential, *sides)
    return abs(energies[1] - energies[0]), np.abs(forces[:4] - forces[4:]).max()


@pytest.mark.parametrize("case", SMOOTH_CASES)
def test_continuity_at_the_cutoff(unshifted):
    for radius in {unshifted.options.cutoff, unshifted.options.reach}:
        assert max(crossing_jumps(unshifted, radius)) < 1e-9


@pytest.mark.parametrize(
    "options",
    [
        {"norm": "count"},
        {"booster": "none", "pair_envelope": False},
    ],
)
def test_the_options_that_jump_at_the_cutoff_say_so(options):
    model = randomised({"channels": 6, **options})
    assert crossing_jumps(model.potential(), 4.0)[0] > 1e-7
    assert "energy jumps" in model.options.hazards()[0]


def test_forces_sum_to_zero(potential):
    for atoms in (triclinic(), ethanol()):
        assert_allclose(evaluate(potential, atoms)[1].sum(0), 0, **EXACT)


def test_a_doubled_cell_doubles_the_energy(potential):
    energy, forces, *stress = evaluate(potential, thin())
    doubled = evaluate(potential, thin().repeat((1, 2, 1)))
    assert_allclose(doubled[0], 2 * energy, **EXACT)
    assert_allclose(doubled[1], np.tile(forces, (2, 1)), **EXACT)
    if potential.options.conservative:
        assert_allclose(doubled[2], stress[0], **EXACT)


@pytest.mark.parametrize("case", CONSERVATIVE_CASES)
def test_lone_atoms_have_a_finite_energy_and_no_force(potential):
    for atoms in (Atoms("C"), Atoms("OH", [[0, 0, 0], [0, 0, 10]])):
        energy, forces, *_ = evaluate(potential, atoms)
        assert np.isfinite(energy).all()
        assert not forces.any()
    assert not evaluate(potential, ethanol() + Atoms("H", [[20, 0, 0]]))[1][-1].any()


def test_lone_atoms_have_the_reference_energies_that_were_given(case):
    anchored = randomised(CASES[case], STATISTICS.model_copy(update={"anchored": True})).potential()
    energies = evaluate(anchored, *map(Atoms, ELEMENTS))[0]
    assert_allclose(energies, STATISTICS.reference_energies, **EXACT)


def test_independence_of_the_batch(potential):
    structures = [ethanol(), triclinic(), Atoms("H"), slab()]
    alone = zip(*(evaluate(potential, atoms) for atoms in structures), strict=True)
    for together, parts in zip(evaluate(potential, *structures), alone, strict=True):
        assert_allclose(together, np.concatenate(parts), **EXACT)


def weight_gradients(potential, structures):
    predicted = predict(potential, batch_of(potential, structures), True, True)
    loss = predicted.energies.sum() + predicted.forces.square().sum()
    if predicted.stresses is not None:
        loss = loss + predicted.stresses.sum()
    gradients = torch.autograd.grad(loss, list(potential.parameters()), materialize_grads=True)
    return loss.item(), torch.cat([gradient.flatten() for gradient in gradients])


@pytest.mark.parametrize(
    ("architecture", "preset"),
    [(name, x) for name in ARCHITECTURES for x in ARCHITECTURES[name].presets],
)
def test_every_parameter_of_every_preset_gets_a_gradient(architecture, preset):
    """The number of channels changes the parameters' shapes alone."""
    options = {"architecture": architecture, "preset": preset, "channels": 16}
    potential = randomised(options).potential().train()
    gradient, sizes = (
        weight_gradients(potential, [ethanol()])[1],
        dict(potential.named_parameters()),
    )
    parts = dict(zip(sizes, gradient.split([x.numel() for x in sizes.values()]), strict=True))
    assert [name for name, x in parts.items() if x.norm() <= 1e-12 * gradient.norm()] == []


def test_training_gradients_are_finite_at_symmetric_geometries(case):
    structures = [Atoms("O"), bulk("C"), molecule("CO2"), molecule("C6H6")]
    potential = trained_model(case).potential().to(DEVICE).train()
    assert weight_gradients(potential, structures)[1].isfinite().all()


def test_training_gradients_equal_finite_differences(unshifted):
    structures, parameters = [triclinic(), thin()], list(unshifted.train().parameters())
    gradient = weight_gradients(unshifted, structures)[1]
    start, direction = torch.nn.utils.parameters_to_vector(parameters), torch.randn_like(gradient)
    losses = []
    for step in (1e-6, -1e-6):
        torch.nn.utils.vector_to_parameters(start + step * direction, parameters)
        losses.append(weight_gradients(unshifted, structures)[0])
    assert (losses[0] - losses[1]) / 2e-6 == pytest.approx(float(gradient @ direction), rel=1e-6)


def test_training_mode_computes_the_same_function(case, potential):
    found = evaluate(trained_model(case).potential().train(), triclinic(), thin())
    expected = evaluate(potential, triclinic(), thin())
    assert_allclose(found[1], expected[1], rtol=0, atol=1e-4 * np.abs(expected[1]).max())
