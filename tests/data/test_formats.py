"""Files that the formats' own libraries write, and files made to show one trap."""

import gzip
import json
import pickle
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import ase.db
import ase.io
import dpdata
import h5py
import numpy as np
import pytest
from ase.constraints import FixAtoms
from support.samples import CASES, as_numbers, read
from torchmlip import MLIPError
from torchmlip.data.options import ReadOptions
from torchmlip.data.reading import FrameReader, keep_targets_
from torchmlip.data.store import store

OF_ASE = Path(ase.__file__).parent / "test" / "testdata"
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


@pytest.mark.parametrize(
    "kind", ["deepmd/raw", "deepmd/npy", "deepmd/npy/mixed", "deepmd/hdf5", "deepmd/hdf5/mixed"]
)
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


@pytest.mark.parametrize("suffix", ["traj", "db", "xyz", "aselmdb"])
def test_fixed_atoms_keep_their_raw_forces_unless_excluded(structures, tmp_path, suffix):
    raw = [atoms.get_forces() for atoms in structures]
    path = tmp_path / f"frames.{suffix}"
    for atoms in structures:
        atoms.set_constraint(FixAtoms([0, 3]))
    if suffix == "aselmdb":
        with ase.db.connect(path) as database:
            for atoms in structures:
                database.write(atoms)
    else:
        ase.io.write(path, structures)
    frames = read(path)
    assert_same(frames, structures)
    options = ReadOptions(fixed_atoms="exclude")
    (block,) = FrameReader([str(path)], options).blocks()
    keep_targets_(block, options)
    kept = store([block])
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
    with pytest.raises(MLIPError, match="only those of SPICE and DeePMD"):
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
            f"POSITION TOTAL-FORCE (eV/Angst) {tag and '(ML)'}\n---\n0 0 0 {value}.0-100.5 0\n---\n"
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


def test_a_database_of_schnetpack_states_its_units(tmp_path):
    database = ase.db.connect(tmp_path / "frames.db")
    data = {"energy": np.array([-730.0]), "forces": np.array([[2.0, 0, 0], [-2.0, 0, 0]])}
    database.write(ase.Atoms("H2", [[0, 0, 0], [0.76, 0, 0]]), data=data)
    units = {"energy": "kcal/mol", "forces": "kcal/mol/Ang"}
    database.metadata = {"_property_unit_dict": units, "_distance_unit": "Ang"}
    energy, forces, _ = read(tmp_path / "frames.db")[0].labels
    assert (energy, forces[0, 0]) == pytest.approx((-31.6558, 0.086728), abs=1e-5)


def test_an_aselmdb_that_was_cut_off_is_not_mapped(structures, tmp_path):
    with ase.db.connect(path := tmp_path / "set.aselmdb") as database:
        for atoms in structures * 10:
            database.write(atoms)
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(MLIPError, match="is cut off"):
        read(path)


def test_an_npz_of_joined_frames(tmp_path):
    positions, forces = np.random.default_rng(0).random((2, 5, 3))
    arrays = {"Z": [1, 1, 8, 1, 6], "R": positions, "E": [-1.0, -2.0], "F": forces}
    np.savez(tmp_path / "coll", N=[2, 3], **arrays)
    _, frame = read(tmp_path / "coll.npz", **EV_AND_ANGSTROM)
    assert (str(frame.atoms.symbols), frame.labels.energy) == ("OHC", -2)
    assert np.array_equal([frame.atoms.positions, frame.labels.forces], [positions[2:], forces[2:]])
    np.savez(tmp_path / "coll", N=[2, 2], **arrays)
    with pytest.raises(MLIPError, match=r"5 positions .* add up to 4"):
        read(tmp_path / "coll.npz", **EV_AND_ANGSTROM)


def test_the_json_of_matpes_and_mptrj(tmp_path, monkeypatch):
    monkeypatch.setattr("torchmlip.data.formats.pymatgen_json.CHUNK", 150)
    frames = read(CASES / "matpes")
    assert [(str(x.atoms.symbols), x.labels.energy) for x in frames] == [
        ("NaCl", -6.25),
        ("NaCl", -6.5),
    ]
    assert frames[0].atoms.positions[1] == pytest.approx([2.4, 0, 0])
    kilobars = [[1, 6, 5], [6, 2, 4], [5, 4, 3]]
    np.testing.assert_allclose(frames[0].labels.stress / ase.units.GPa * -10, kilobars, rtol=1e-6)
    entries = json.loads((CASES / "matpes/frames.json").read_text())
    (tmp_path / "lines.gz").write_bytes(gzip.compress("\n".join(map(json.dumps, entries)).encode()))
    materials = {
        f"mp-{index}": {
            f"mp-{index}-0-0": {
                "structure": x["structure"],
                "uncorrected_total_energy": x["energy"],
                "corrected_total_energy": x["energy"] - 1,
                "force": x["forces"],
                "stress": kilobars,
            }
        }
        for index, x in enumerate(entries)
    }
    (tmp_path / "mptrj.json").write_text(json.dumps(materials))
    assert as_numbers(read(tmp_path)) == as_numbers(frames) * 2
    assert read(tmp_path / "mptrj.json", energy_key="corrected_total_energy")[0].labels[0] == -7.25
    (tmp_path / "other.json").write_text(json.dumps([{"structure": entries[0]["structure"]}]))
    with pytest.raises(MLIPError, match="units of its labels are unknown"):
        read(tmp_path / "other.json")


def test_a_lammps_dump(tmp_path, caplog):
    per_mole = ase.units.kcal / ase.units.mol
    frame = read(CASES / "lammps-dump")[0]
    assert (str(frame.atoms.symbols), frame.labels.energy) == ("ArKr", None)
    assert frame.labels.forces[1, 1] == pytest.approx(1.31537 * per_mole)
    assert frame.atoms.cell[1].tolist() == [1, 7, 0]
    energy = read(CASES / "lammps-dump", energy_key="c_pe")[0].labels.energy
    assert energy == pytest.approx(-0.21251636 * per_mole, rel=1e-5)
    text = (CASES / "lammps-dump/real.dump").read_text().removeprefix("ITEM: UNITS\nreal\n")
    (tmp_path / "dump").write_text(
        text.replace(" element", "").replace(" Ar", "").replace(" Kr", "")
    )
    with pytest.raises(MLIPError, match="names no elements"):
        read(tmp_path / "dump")
    frame = read(tmp_path / "dump", type_map="Ne,Xe")[0]
    assert (str(frame.atoms.symbols), frame.labels.forces[1, 1]) == ("NeXe", 1.31537)
    assert "is read as 'units metal'" in caplog.text


@pytest.mark.filterwarnings("ignore:FHI-aims IO")
@pytest.mark.parametrize(
    ("name", "kind"), [("aims/md.out", "aims-output"), ("castep/md.castep", "castep-castep")]
)
def test_each_run_of_an_output_is_read_through_ase(tmp_path, name, kind):
    (tmp_path / "twice").write_text(
        2 * ("Invoking FHI-aims ...\n" * ("aims" in name) + (OF_ASE / name).read_text())
    )
    expected = 2 * ase.io.read(OF_ASE / name, ":", kind)
    for frame, atoms in zip(read(tmp_path / "twice"), expected, strict=True):
        assert frame.labels.energy == atoms.calc.results["free_energy"]
        assert np.array_equal(frame.labels.forces, atoms.calc.results["forces"])


def test_castep_keeps_its_dispersion_correction_and_its_trajectory(structures, tmp_path):
    text = (OF_ASE / "castep/md.castep").read_text()
    line = "Final free energy (E-TS)    =  -1351.294716003     eV\n"
    added = "Dispersion corrected final free energy* (Ecor.-TS) = -1352.5 eV\n"
    (tmp_path / "si.castep").write_text(text.replace(line, line + added))
    assert read(tmp_path)[-1].labels.energy == -1352.5
    (tmp_path / "si.castep").write_text(text.replace(line, line.replace("eV", "Ha")))
    with pytest.raises(MLIPError, match="line 517: Only CASTEP's default units"):
        read(tmp_path)
    for atoms in structures:
        atoms.calc.results["free_energy"] = atoms.get_potential_energy()
    ase.io.write(tmp_path / "si.geom", structures)
    assert_same(read(tmp_path), structures)


def test_strays_in_a_folder_are_named_and_passed_over(structures, tmp_path, caplog):
    ase.io.write(tmp_path / "frames.xyz", structures)
    ase.io.write(tmp_path / "start.xyz", structures[0], format="xyz")
    np.savez(tmp_path / "bands", values=[1.0])
    with closing(sqlite3.connect(tmp_path / "jobs.db")) as database:
        database.execute("CREATE TABLE notes (text)")
    (tmp_path / "OUTCAR").touch()
    with caplog.at_level("INFO"):
        assert_same(read(tmp_path), structures)
    assert all(name in caplog.text for name in ("start.xyz", "bands.npz", "jobs.db", "OUTCAR"))


def test_newer_formats_do_not_creep_into_a_folder(structures, tmp_path):
    ase.io.write(tmp_path / "frames.xyz", structures)
    shutil.copy(CASES / "lammps-dump/real.dump", tmp_path)
    for name in ("ML_AB", "ML_ABN"):
        shutil.copy(CASES / "ml-ab/ML_ABN", tmp_path / name)
    assert len(read(tmp_path)) == len(structures) + 2
    assert_same(read(tmp_path, all_formats=False), structures)
