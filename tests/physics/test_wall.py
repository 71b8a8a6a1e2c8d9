"""The wall that takes over from the network for crowded atoms, in models of format version 1."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.engines import assert_same_results, lammps_results, pair_lines
from support.models import CASES, WITH_FLOORS, batch_of, evaluate, randomised
from support.structures import ELEMENTS, slab, thin, triclinic
from torchmlip.deployment.build import export

# Plans of both kinds, one with scales, and autograd with and without floors.
WALLED_CASES = ["pace", "mace-foundation", "leignn", "leignn-capped", "gemnet-Q", "contract"]
LOW_LIMIT = {"crowding_limit": 0.85, "anchored": True, "reference_energies": [0.0] * 3}


@functools.cache
def walled(name, **changes):
    return randomised(CASES[name], WITH_FLOORS.model_copy(update=LOW_LIMIT | changes))


def test_the_slab_has_atoms_before_on_and_behind_the_wall():
    potential = walled("pace").potential()
    batch = batch_of(potential, [slab()])
    kept = potential.core.barrier(batch.vectors, batch.graph).kept
    assert {0.0, 1.0} < set(kept.tolist())


def test_nothing_changes_below_the_limit():
    found, expected = (
        evaluate(walled("pace", crowding_limit=limit).potential(), thin()) for limit in (0.1, None)
    )
    assert all(map(np.array_equal, found, expected))


@pytest.mark.parametrize("name", WALLED_CASES)
def test_forces_are_the_energys_gradient(name):
    potential, ahead, behind = walled(name).potential(), slab(), slab()
    direction = np.random.default_rng(0).normal(size=ahead.positions.shape)
    ahead.positions += 1e-6 * direction
    behind.positions -= 1e-6 * direction
    energies, forces = evaluate(potential, ahead, behind)[0], evaluate(potential, slab())[1]
    assert_allclose((energies[1] - energies[0]) / 2e-6, (forces * direction).sum(), rtol=1e-6)


def test_model_files_on_two_ranks_equal_the_eager_models(tmp_path):
    jobs, expected = [], []
    for name in [*WALLED_CASES, "leignn-direct"]:
        export(walled(name), tmp_path / f"{name}.pt", "float64", ELEMENTS)
        for atoms in (slab(), triclinic()):
            jobs.append((atoms, ELEMENTS, pair_lines(tmp_path / f"{name}.pt", ELEMENTS)))
            energy, forces, *_ = evaluate(walled(name).potential(), atoms)
            expected.append({"energy": energy[0], "forces": forces})
    for found, eager in zip(lammps_results(tmp_path, jobs, 2, stress=False), expected, strict=True):
        assert_same_results(found, eager, 1e-6 * np.abs(eager["forces"]).max())
