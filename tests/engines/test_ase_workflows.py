"""ASE's own algorithms on a model trained for silicon."""

import re
import sys

import ase.io
import numpy as np
import pytest
import torchmlip
from ase.build import bulk
from ase.filters import FrechetCellFilter, UnitCellFilter
from ase.mep import NEB
from ase.optimize import BFGS, FIRE, LBFGS, BFGSLineSearch
from support.programs import REPOSITORY, run, succeeded
from torchmlip.ase import MLIPCalculator


@pytest.fixture(scope="module")
def model(silicon_models, tmp_path_factory):
    path = tmp_path_factory.mktemp("exact") / "model.pt"
    torchmlip.deploy(silicon_models[0], path, dtype="float64")
    return path


@pytest.mark.parametrize(
    ("optimizer", "cell_filter"),
    [(BFGS, FrechetCellFilter), (LBFGS, UnitCellFilter), (FIRE, None), (BFGSLineSearch, None)],
)
def test_optimisers_find_the_diamond_lattice(model, tmp_path, optimizer, cell_filter):
    atoms = bulk("Si", a=5.45, cubic=True)
    atoms.rattle(0.05)
    if cell_filter:
        atoms.set_cell(atoms.cell @ [[1.03, 0.02, 0], [0, 0.98, 0], [0, 0, 1]], scale_atoms=True)
    atoms.calc = MLIPCalculator(model)
    target = cell_filter(atoms) if cell_filter else atoms
    with optimizer(target, logfile=None, trajectory=str(tmp_path / "a.traj")) as search:
        assert search.run(1e-3, 300)
    bonds = np.sort(atoms.get_all_distances(mic=True))[:, 1:5]
    np.testing.assert_allclose(bonds, bonds.mean(), atol=2e-3)
    assert bonds.mean() == pytest.approx(2.37, abs=0.05)
    assert ase.io.read(tmp_path / "a.traj").get_potential_energy() == atoms.get_potential_energy()


def test_neb_finds_the_symmetric_saddle_of_a_vacancy(model):
    first = bulk("Si", a=5.45).repeat(2)
    del first[0]
    last = first.copy()
    last.positions[0] = 0
    images = [first, first.copy(), first.copy(), first.copy(), last]
    calculator = MLIPCalculator(model)
    for image in images:
        image.calc = calculator
    for end in (first, last):
        assert BFGS(end, logfile=None).run(0.01, 200)
    band = NEB(images, allow_shared_calculator=True, method="improvedtangent")
    band.interpolate()
    assert FIRE(band, logfile=None).run(0.03, 300)
    energies = np.array([image.get_potential_energy() for image in images])
    assert np.ptp(energies) > 0.01
    np.testing.assert_allclose(energies, energies[::-1], atol=5e-3)


def test_the_phonon_example(model, tmp_path):
    script = REPOSITORY / "examples/ase/phonons.py"
    printed = succeeded(run(sys.executable, script, model, cwd=tmp_path)).stdout
    at_gamma = np.array(re.search(r"At Γ: (.*) THz", printed)[1].split(), float)
    np.testing.assert_allclose(at_gamma[:3], 0, atol=0.05)
    np.testing.assert_allclose(at_gamma[3:], at_gamma[3], atol=0.05)
    assert 11 < at_gamma[3] < 19  # 15.5 in experiment
    assert (tmp_path / "phonons.png").stat().st_size > 0
