"""Files that the formats' own libraries write, and files made to show one trap."""

import pickle
import sqlite3
from contextlib import closing

import ase.io
import dpdata
import h5py
import numpy as np
import pytest
from ase.constraints import FixAtoms
from support.samples import read
from torchmlip import MLIPError
from torchmlip.data.options import ReadOptions
from torchmlip.data.reading import as_targets
from torchmlip.data.store import store

EV_AND_ANGSTROM = {"energy_unit": "eV", "length_unit": "Angstrom"}


def assert_same(frames, structures, stress=True):
    assert len(frames) == len(structures)
    for frame, atoms in zip(frames, structures, strict=True):
        assert frame.atoms.numbers.tolist() == atoms.numbers.tolist()
        np.testing.assert_allclose(frame.atoms.positions, atoms.positions, atol=1e-5)
        np.testing.assert_allclose(frame.atoms.cell, atoms.cell, atol=1e-5)
        assert frame.labels.energy == pytest.approx(atoms.get_potential_energy(), abs=1e-5)
        np.testing.assert_allclose(frame.labels.forces, atoms.calc.results["forces"], atol=1e-4)
        if stress:
            np.testing.assert_allclose(frame.labels.stress, atoms.get_stress(False), atol=1e-6)


@pytest.fixture
def structures(alloy_frames):
    """Of one composition."""
    return ase.io.read(alloy_frames, "1::5")


@pytest.fixture
def system(structures):
    system = dpdata.LabeledSystem()
    for atoms in structures:
        system.append(dpdata.LabeledSystem(atoms, fmt="ase/structure"))
    return system


@pytest.mark.parametrize("kind", ["deepmd/raw", "deepmd/npy", "deepmd/npy/mixed"])
def test_deepmd_as_dpdata_writes_it(system, structures, tmp_path, kind):
    system.to(kind, str(tmp_path / "set"), **({"set_size": 3} if "npy" in kind else {}))
    assert_same(read(tmp_path), structures)


def test_deepmd_sets_may_differ_in_their_labels_but_not_their_files_in_length(system, tmp_path):
    system.to("deepmd/npy", str(tmp_path), set_size=3)
    (tmp_path / "set.000/virial.npy").unlink()
    assert [frame.labels.stress is None for frame in read(tmp_path)] == [True] * 3 + [False]
    np.save(tmp_path / "set.000/energy.npy", [1.0, 2.0])
    with pytest.raises(MLIPError, match=r"energy\.npy ends before frame 3"):
        read(tmp_path)


def test_deepmd_without_a_type_map_asks_for_one(system, structures, tmp_path):
    system.to("deepmd/raw", str(tmp_path))
    (tmp_path / "type_map.raw").unlink()
    with pytest.raises(MLIPError, match=r"names no elements.*--type-map"):
        read(tmp_path)
    assert_same(read(tmp_path, type_map=system["atom_names"]), structures)


def test_n2p2_as_dpdata_writes_it(system, structures, tmp_path):
    system.to("n2p2", str(tmp_path / "input.data"))
    frames = read(tmp_path, energy_unit="Hartree", length_unit="Bohr")
    for frame, atoms in zip(frames, structures, strict=True):
        np.testing.assert_allclose(frame.labels.forces, atoms.get_forces(), atol=1e-4)
        np.testing.assert_allclose(frame.atoms.cell, atoms.cell, atol=1e-5)


@pytest.mark.parametrize("suffix", ["traj", "db", "xyz"])
def test_fixed_atoms_keep_their_raw_forces_unless_excluded(structures, tmp_path, suffix):
    raw = [atoms.get_forces() for atoms in structures]
    path = tmp_path / f"frames.{suffix}"
    for atoms in structures:
        atoms.set_constraint(FixAtoms([0, 3]))
    ase.io.write(path, structures)
    frames = read(path)
    assert_same(frames, structures)
    kept = store(as_targets(frame, ReadOptions(fixed_atoms="exclude")) for frame in frames)
    raw[1][[0, 3]] = np.nan
    np.testing.assert_allclose(kept[1].labels.forces, raw[1], atol=1e-8)


@pytest.mark.parametrize(
    "names", ["R z E F", "coords nuclear_charges energies forces", "positions numbers energy force"]
)
@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_layouts(structures, tmp_path, names, save):
    arrays = (
        np.asfortranarray([atoms.positions for atoms in structures]),
        structures[0].numbers.astype(np.uint8),
        [[atoms.get_potential_energy()] for atoms in structures],
        [atoms.get_forces() for atoms in structures],
    )
    cells = [atoms.cell.array for atoms in structures]
    save(
        tmp_path / "set",
        **dict(zip(names.split(), arrays, strict=True)),
        cell=cells,
        old_energies=[0] * 4,
    )
    assert_same(read(tmp_path / "set.npz", **EV_AND_ANGSTROM), structures, stress=False)


def test_an_npz_with_two_energies_or_no_elements(tmp_path):
    np.savez(tmp_path / "set", R=np.eye(3)[None], E=[1.0], energy=[2.0])
    with pytest.raises(MLIPError, match=r"each of its 3 atoms with data\.type_map"):
        read(tmp_path / "set.npz", **EV_AND_ANGSTROM)
    options = {"type_map": "O,H,H", **EV_AND_ANGSTROM}
    with pytest.raises(MLIPError, match="any of E, energy"):
        read(tmp_path / "set.npz", **options)
    frame = read(tmp_path / "set.npz", energy_key="E", **options)[0]
    assert (frame.labels.energy, str(frame.atoms.symbols)) == (1.0, "OH2")


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(system, tmp_path):
    objects = np.array([LeavesAMark(tmp_path / "mark")], dtype=object)
    np.savez(tmp_path / "spare", R=np.eye(3)[None], z=[8, 1, 1], E=[1.0], notes=objects)
    assert len(read(tmp_path / "spare.npz", **EV_AND_ANGSTROM)) == 1
    np.savez(tmp_path / "needed", R=objects, z=[1])
    (tmp_path / "old.traj").write_bytes(b"PickleTrajectory" + pickle.dumps(objects))
    system.to("deepmd/npy", str(tmp_path / "deepmd"))
    np.save(tmp_path / "deepmd/set.000/coord.npy", objects)
    for name in ("needed.npz", "old.traj", "deepmd"):
        with pytest.raises(MLIPError, match=r"objects|no known format"):
            read(tmp_path / name, **EV_AND_ANGSTROM)
    assert not (tmp_path / "mark").exists()


def test_foreign_databases_are_refused_and_left_as_they_are(tmp_path):
    with closing(sqlite3.connect(tmp_path / "other.db")) as database:
        database.execute("CREATE TABLE notes (text)")
    content = (tmp_path / "other.db").read_bytes()
    with pytest.raises(MLIPError, match="no database of ASE"):
        read(tmp_path / "other.db")
    assert (tmp_path / "other.db").read_bytes() == content
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["values"] = [1.0]
    with pytest.raises(MLIPError, match="only SPICE's layout"):
        read(tmp_path / "other.h5")


def test_a_cfg_in_fractions_with_its_own_order_of_stresses(tmp_path):
    (tmp_path / "set.cfg").write_text(
        "BEGIN_CFG\nSize\n2\nSuperCell\n2 0 0\n0 4 0\n1 0 5\nAtomData: id type direct_x direct_y "
        "direct_z\n1 1 0 0 0\n2 0 0.5 0.5 0.5\n"
        "PlusStress: xy xx yy zz yz xz\n40 80 0 0 0 0\nEND_CFG"
    )
    (frame,) = read(tmp_path / "set.cfg", type_map="na cl")
    assert (str(frame.atoms.symbols), frame.atoms.positions[1].tolist()) == ("ClNa", [1.5, 2, 2.5])
    np.testing.assert_allclose(frame.labels.stress[0], [-2, -1, 0])


def test_steps_of_vasps_own_force_field_are_no_frames(tmp_path):
    def step(tag, value):
        return (
            f"{tag} FORCE on cell =-STRESS\nin kB {value} 0 0 0 0 0\n"
            f"POSITION TOTAL-FORCE (eV/Angst) {tag and '(ML)'}\n---\n0 0 0 {value}.0-100.5 0\n"
            f"{tag} FREE ENERGIE OF THE ION-ELECTRON SYSTEM\n---\n"
            f"free energy {tag} TOTEN = {value} eV\n"
        )

    (tmp_path / "OUTCAR").write_text(
        "vasp.6.4\nPOTCAR: PAW_PBE Fe_pv 02Aug\nions per type = 1\ndirect lattice vectors\n"
        f"3 0 0\n0 3 0\n0 0 3\n{step('ML', 9)}{step('', 1)}{step('ML', 9)}General timing\n"
    )
    (frame,) = read(tmp_path / "OUTCAR")
    assert (str(frame.atoms.symbols), frame.labels.energy) == ("Fe", 1)
    assert frame.labels.forces.tolist() == [[1, -100.5, 0]]
    assert frame.labels.stress[0, 0] == pytest.approx(-0.1 * ase.units.GPa)
