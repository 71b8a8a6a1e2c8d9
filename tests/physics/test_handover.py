"""The handover to ZBL, where atoms are closer or denser than in the training frames."""

import functools

import numpy as np
import pytest
from ase import Atoms
from numpy.testing import assert_allclose
from support.models import CASES, DEFAULT_CASES, WITH_HANDOVER, batch_of, evaluate, randomised
from support.structures import ethanol, slab, thin, triclinic
from torchmlip.fitness.scans import scaled, zbl_energies

ANCHORED = WITH_HANDOVER.model_copy(update={"anchored": True, "reference_energies": [0.0] * 3})


@functools.cache
def handing_over(case, **changes):
    return randomised(CASES[case], ANCHORED.model_copy(update=changes)).potential()


def test_the_structures_of_the_suite_are_handed_over_in_both_ways():
    potential = handing_over("pace")
    batch = batch_of(potential, [ethanol(), triclinic(), slab()])
    changed = potential.core.show(batch.vectors, batch.graph).changed
    assert 0 < (changed.factor_slopes != 0).sum() < len(changed.edges) < len(batch.vectors)


def test_the_structures_of_the_suite_lie_on_both_sides_of_the_bindings_onset():
    binding = handing_over("pace").binding
    batch = batch_of(handing_over("pace"), [ethanol(), triclinic(), slab()])
    densities = binding.density(batch.vectors, batch.graph)
    assert densities.min() < 0.8 * binding.onset < binding.onset < densities.max()


def test_the_mean_binding_is_constant_among_the_frames_and_gone_from_a_lone_atom():
    bound, without = (handing_over("pace", binding_onset=onset) for onset in (0.1, None))
    energies, forces = evaluate(bound, ethanol(), Atoms("C"))[:2]
    plain_energies, plain_forces = evaluate(without, ethanol(), Atoms("C"))[:2]
    assert_allclose(plain_energies - energies, [6 * 2.2 + 2 * 6.0 + 2.6, 0], atol=1e-10)
    assert_allclose(forces, plain_forces, atol=1e-12)


def test_inside_the_trained_region_the_network_is_alone():
    without = randomised(CASES["pace"] | {"zbl": False}, ANCHORED).potential()
    atoms = scaled(thin(), 1.2)
    assert all(map(np.array_equal, evaluate(handing_over("pace"), atoms), evaluate(without, atoms)))


@pytest.mark.parametrize("scale", [1.25, 1.0, 0.7])
@pytest.mark.parametrize("case", DEFAULT_CASES)
def test_forces_are_the_energys_gradient(case, scale):
    potential, (atoms, ahead, behind) = handing_over(case), (scaled(slab(), scale) for _ in "123")
    forces = evaluate(potential, atoms)[1]
    # Downhill in every coordinate, so that the slope cannot cancel to the energies' rounding.
    direction = np.copysign(np.random.default_rng(0).normal(size=forces.shape), forces)
    ahead.positions += 1e-6 * direction
    behind.positions -= 1e-6 * direction
    energies = evaluate(potential, ahead, behind)[0]
    assert_allclose((energies[1] - energies[0]) / 2e-6, (forces * direction).sum(), rtol=1e-6)


@pytest.mark.parametrize("case", DEFAULT_CASES)
def test_far_below_the_onset_a_dimer_follows_zbl_whatever_the_weights(case):
    lengths = np.linspace(0.2, 0.5, 7)
    dimers = (Atoms("CH", [[0, 0, 0], [0, length, 0]]) for length in lengths)
    energies = evaluate(handing_over(case, density_onset=9.0), *dimers)[0]
    assert_allclose(np.diff(energies), np.diff(zbl_energies("CH", lengths)), rtol=2e-3)


def test_the_network_never_sees_much_more_than_the_onsets_density():
    potential = handing_over("pace")
    for scale in (0.7, 0.55, 0.4):
        batch = batch_of(potential, [scaled(triclinic(), scale)])
        shown = potential.core.show(batch.vectors, batch.graph)
        assert potential.core.density(batch.vectors, batch.graph).max() > 1.5 * 1.5
        assert potential.core.density(shown.vectors, batch.graph).max() < 1.17 * 1.5


@pytest.mark.parametrize("case", DEFAULT_CASES)
def test_a_crushed_structure_only_rises_whatever_the_weights(case):
    crushed = (scaled(thin(), scale) for scale in np.linspace(0.6, 0.45, 6))
    assert (np.diff(evaluate(handing_over(case), *crushed)[0]) > 0).all()
