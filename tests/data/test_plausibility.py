"""Labels that are well formed, and cannot be those of their frames."""

import ase.io
import numpy as np
import pytest
from ase.build import bulk, fcc111, molecule
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from support.samples import read


def labelled(atoms):
    atoms.calc = EMT()
    results = {"energy": atoms.get_potential_energy() - 1, "forces": atoms.get_forces().round(6)}
    results |= {"stress": atoms.get_stress()} if atoms.pbc.all() else {}
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms


def path_of(start, steps=6):
    """Close frames, as dynamics gives them."""
    start.rattle(0.1, seed=1)
    direction = np.random.default_rng(0).normal(size=start.positions.shape)
    frames = [start.copy() for _ in range(steps)]
    for step, atoms in enumerate(frames):
        atoms.positions += 0.02 * step * direction
        atoms.wrap()
    return list(map(labelled, frames))


@pytest.fixture
def said(tmp_path, caplog):
    def said(frames):
        caplog.clear()
        ase.io.write(tmp_path / "frames.xyz", frames)
        read(tmp_path / "frames.xyz")
        return caplog.text

    return said


@pytest.mark.parametrize(
    ("label", "change", "message"),
    [
        ("forces", lambda x: x * (np.arange(len(x)) > 1)[:, None], "some atoms are exactly zero"),
        ("forces", lambda x: 0 * x, "some atoms are exactly zero"),
        ("forces", lambda x: 1e6 * x, "a force exceeds"),
        ("energy", lambda x: 0.0, "energy is exactly zero"),
        ("energy", lambda x: -1e7, "larger than that of all the atoms' electrons"),
        ("energy", lambda x: x + 1, "forces contradict"),
        ("stress", lambda x: 0 * x, "stress is exactly zero"),
        ("stress", lambda x: 1.6e6 * x, "no matter has a stress this large"),
    ],
)
def test_a_faulty_frame_is_named(said, label, change, message):
    frames = path_of(bulk("Cu", cubic=True).repeat(2))
    assert not said(frames)
    frames[5].calc.results[label] = change(frames[5].calc.results[label])
    assert any("1 frame(s) (6)" in x and message in x for x in said(frames).splitlines())


@pytest.mark.parametrize("factor", [-1, 23.06, 1 / 51.4])
def test_forces_of_another_sign_or_unit(said, factor):
    frames = path_of(bulk("Cu", cubic=True).repeat(2))
    for atoms in frames:
        atoms.calc.results["forces"] *= factor
    ratio = float(said(frames).partition("changes by ")[2].split()[0])
    assert ratio == pytest.approx(1 / factor, rel=0.05)


def test_zeros_that_symmetry_explains_raise_no_doubt(said):
    vacancy, impurity = bulk("Cu", cubic=True).repeat(2), bulk("Cu", cubic=True).repeat(2)
    del vacancy[0]
    impurity.symbols[0] = "Au"
    apart = molecule("CO") + ase.Atoms("H", [[0, 0, 20]])
    frames = list(map(labelled, [bulk("Cu"), bulk("Cu", "hcp", a=2.5), vacancy, impurity, apart]))
    assert all((~atoms.get_forces().any(1)).any() for atoms in frames)
    assert not said(frames)


def test_the_frozen_layers_of_a_symmetric_slab_are_found(said):
    slab = labelled(fcc111("Cu", (2, 2, 4), vacuum=6.0))
    slab.calc.results["forces"][:8] = 0
    assert "exactly zero" in said([slab])


def test_forces_of_another_orientation(said):
    (atoms,) = path_of(molecule("CH3CH2OH"), 1)
    assert not said([atoms])
    atoms.calc.results["forces"] = atoms.get_forces()[:, [1, 2, 0]]
    assert "would turn the whole molecule" in said([atoms])


def test_a_label_that_some_frames_lack(said):
    frames = path_of(bulk("Cu", cubic=True))
    del frames[2].calc.results["forces"]
    assert "1 frame(s) (3) lack the forces, which others have" in said(frames)


@pytest.mark.parametrize(
    "name",
    ["oc20", "water/test.xyz", "mlearn-si/train.xyz", "many-elements", "acac/train_300K.xyz"],
)
def test_real_sets_raise_no_doubt(real_data, caplog, name):
    read(real_data / name)
    assert not caplog.text
