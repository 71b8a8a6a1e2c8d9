import numpy as np
import pytest
import torch
from ase import Atoms
from ase.neighborlist import neighbor_list
from hypothesis import given
from hypothesis import strategies as st
from support.derivatives import twin_of
from torchmlip.ops.neighbors import NeighborSearch

both = pytest.mark.parametrize("twin", [False, True])


def search(atoms, cutoff, twin):
    module = twin_of(NeighborSearch(cutoff)) if twin else NeighborSearch(cutoff)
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
def test_equals_ase(twin, count, side, pbc, seed):
    generator = np.random.default_rng(seed)
    cell = side * (np.eye(3) + generator.uniform(-0.3, 0.3, (3, 3)))
    atoms = Atoms([1] * count, generator.uniform(-1, 2, (count, 3)) @ cell, cell=cell, pbc=pbc)
    expected = neighbor_list("ijD", atoms, 4.5)
    atoms.cell[~atoms.pbc] = 0  # those rows must not be read
    found = search(atoms, 4.5, twin)
    assert (np.diff(found[0]) >= 0).all()
    np.testing.assert_allclose(in_order(*found), in_order(*expected), atol=1e-10)


@both
@pytest.mark.parametrize("pbc", [False, True])
def test_vacuum_costs_nothing(twin, pbc):
    atoms = Atoms("H3", [[0, 0, 0], [0, 0, 1], [4e5, 4e5, 4e5]], cell=[1e6] * 3, pbc=pbc)
    assert search(atoms, 5.0, twin)[1].tolist() == [1, 0]


@both
def test_no_atoms(twin):
    assert search(Atoms(cell=[3, 3, 3], pbc=True), 5.0, twin)[2].shape == (0, 3)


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
def test_impossible_structures_are_refused(twin, atoms, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        search(atoms, 5.0, twin)
