import numpy as np
import pytest
import torch
from ase import Atoms
from ase.neighborlist import neighbor_list
from hypothesis import given
from hypothesis import strategies as st
from support.derivatives import reference_of
from torchmlip.ops.neighbors import NeighborSearch

both = pytest.mark.parametrize("reference", [False, True])


def search(atoms, cutoff, reference):
    module = reference_of(NeighborSearch(cutoff)) if reference else NeighborSearch(cutoff)
    found = module(*map(torch.tensor, (atoms.positions, atoms.cell.array, atoms.pbc)))
    return [tensor.numpy() for tensor in found]


def in_order(centers, neighbors, vectors):
    rows = np.column_stack([centers, neighbors, vectors])
    return rows[np.lexsort(rows.round(6).T)]


@both
@given(
    count=st.integers(1, 40),
    side=st.floats(2, 25),
    pbc=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    seed=st.integers(0, 1000),
)
def test_equals_ase(reference, count, side, pbc, seed):
    generator = np.random.default_rng(seed)
    cell = side * (np.eye(3) + generator.uniform(-0.3, 0.3, (3, 3)))
    atoms = Atoms([1] * count, generator.uniform(-1, 2, (count, 3)) @ cell, cell=cell, pbc=pbc)
    expected = neighbor_list("ijD", atoms, 4.5)
    atoms.cell[~atoms.pbc] = 0  # those rows must not be read
    found = search(atoms, 4.5, reference)
    assert (np.diff(found[0]) >= 0).all()
    np.testing.assert_allclose(in_order(*found), in_order(*expected), atol=1e-10)


@both
@pytest.mark.parametrize("pbc", [False, True])
def test_vacuum_costs_nothing(reference, pbc):
    atoms = Atoms("H3", [[0, 0, 0], [0, 0, 1], [4e5, 4e5, 4e5]], cell=[1e6] * 3, pbc=pbc)
    assert search(atoms, 5.0, reference)[1].tolist() == [1, 0]


@both
def test_no_atoms(reference):
    assert search(Atoms(cell=[3, 3, 3], pbc=True), 5.0, reference)[2].shape == (0, 3)


@both
@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (Atoms("H", pbc=True), "cell has no volume"),
        (Atoms("H", cell=[[1, 0, 0], [2, 0, 0], [0, 0, 1]], pbc=True), "cell has no volume"),
        (Atoms("H", [[np.nan, 0, 0]]), "not a finite number"),
        (Atoms("H", cell=[0.01] * 3, pbc=True), "in Angstrom"),
    ],
)
def test_impossible_structures_are_refused(reference, atoms, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        search(atoms, 5.0, reference)


@given(pbc=st.tuples(st.booleans(), st.booleans(), st.booleans()), seed=st.integers(0, 1000))
def test_the_skin_is_reused_and_misses_nothing(pbc, seed):
    generator = np.random.default_rng(seed)
    atoms = Atoms("H12", generator.uniform(-3, 9, (12, 3)), cell=[3, 6, 9], pbc=pbc)
    velocities, before = generator.normal(0, 0.02, (12, 3)), torch.ops.torchmlip.neighbor_searches()
    for step in range(40):
        atoms.positions += velocities
        if step == 20:
            atoms.cell[0, 0] -= 0.2
        if step == 30:
            atoms.wrap()
        found = search(atoms, 4.0, False)
        np.testing.assert_allclose(
            in_order(*found), in_order(*search(atoms, 4.0, True)), atol=1e-10
        )
    assert 3 < torch.ops.torchmlip.neighbor_searches() - before < 20
    search(Atoms("H"), 4.0, False)
    for afresh, reused in zip(search(atoms, 4.0, False), found, strict=True):
        np.testing.assert_allclose(afresh, reused, rtol=0, atol=1e-13)  # in the same order


def test_a_kept_list_does_not_hide_a_bad_position():
    atoms = Atoms("H2", [[0, 0, 0], [1, 0, 0]])
    for _ in range(2):
        search(atoms, 5.0, False)
    atoms.positions[0, 1] = np.nan
    with pytest.raises(ValueError, match="not a finite number"):
        search(atoms, 5.0, False)
