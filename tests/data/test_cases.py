"""Small outputs with one trap each."""

import shutil

import numpy as np
import pytest
from ase.units import Bohr, GPa, Hartree
from support.samples import CASES, as_numbers, read
from torchmlip import MLIPError

WATER = [-1.717, -6.500, -1.603]
COPPER = [-1.9295, -0.6834, -0.407]
ALUMINIUM = [-0.27998, -0.050945, 0.067392]
HYDROGEN = [0, 0, 0.04 * Hartree / Bohr]


@pytest.fixture
def edited(tmp_path):
    def edited(case, name="", old="", new=""):
        folder = shutil.copytree(CASES / case, tmp_path / case)
        if name:
            text = (folder / name).read_text()
            assert old in text
            (folder / name).write_text(text.replace(old, new))
        return folder

    return edited


@pytest.mark.parametrize(
    ("case", "count", "energies", "force", "warning"),
    [
        ("abacus-scf", 1, [-212.4305], None, ""),
        ("abacus-md", 4, [-212.4305], None, ""),
        ("cp2k-cell-digits", 1, [-926.7082], WATER, ""),
        ("cp2k-cell-opt-cg", 2, [-927.8666, -927.9375], None, ""),
        ("cp2k-cell-opt-line-search", 3, [-17.0040004 * Hartree, -17.0067608 * Hartree], None, ""),
        ("cp2k-energy-in-ev", 1, [-926.7082], WATER, ""),
        ("cp2k-extxyz-npt", 4, [-16.9924776 * Hartree], None, ""),
        ("cp2k-fixed-atoms", 3, [-926.7082], [0, 0, 0], "exactly zero"),
        ("cp2k-folder-with-coord", 1, [-926.7082], WATER, "coord.xyz"),
        ("cp2k-forces-file-renamed", 3, [-926.7082], WATER, ""),
        ("cp2k-npt-no-cell-file", 3, [-926.7082], WATER, ""),
        ("cp2k-other-units", 1, [-462.2257], [-1.7612, -4.7262, -0.3016], ""),
        ("cp2k-restart-two-outputs", 5, [-926.7082, -926.9160, -927.2907, -927.6230], WATER, ""),
        ("cp2k-trajectory-in-bohr", 3, [-926.7082], WATER, "converted"),
        ("deepmd-frozen-atoms", 6, [-14.4687], [0, 0, 0], "exactly zero"),
        ("gaussian", 2, [-1.12 * Hartree, -1.1222 * Hartree], HYDROGEN, ""),
        ("ml-ab", 2, [-6.25, -6.5], [-0.5, 0, 0], ""),
        ("orca", 2, [-1.12 * Hartree, -1.1222 * Hartree], HYDROGEN, ""),
        ("outcar-energy-before-forces", 2, [-14.8111, -14.8222], ALUMINIUM, ""),
        ("outcar-extra-force-columns", 1, [-14.8765], ALUMINIUM, ""),
        ("qe-md-restart", 1, [-216.3373], None, "restart file"),
        ("qe-positions-without-unit", 1, [-216.6489], [0, 0, 0], ""),
        ("vasp-band-structure-run", 1, [-9.0123], [0, 0, 0], "ICHARG = 11"),
        ("vasprun-zr-as-r", 2, [-28.4321, -0.0312], [-0.159644, 0.142172, -0.019881], ""),
        ("xyz-apostrophe", 2, [-31.25, -31.5], [0, 0, 0.4], "forces contradict"),
        ("xyz-empty-value", 1, [-14.4687], COPPER, ""),
        ("xyz-lammps-dump", 1, [-14.4687], COPPER, ""),
        ("xyz-same-label-twice", 2, [-14.4687], COPPER, ""),
        ("xyz-stated-units", 2, [-14.4687, -14.4687], COPPER, ""),
    ],
)
def test_labels(caplog, case, count, energies, force, warning):
    frames = read(CASES / case)
    assert len(frames) == count
    assert [x.labels.energy for x in frames[: len(energies)]] == pytest.approx(energies, abs=6e-5)
    assert all(frame.labels.forces is not None for frame in frames)
    assert force is None or frames[0].labels.forces[0] == pytest.approx(force, abs=6e-4)
    assert warning in caplog.text if warning else not caplog.text


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("cp2k-forces-in-ev", r"0\.019\d times the work.*has a UNIT"),
        ("cp2k-reftraj-cells", r"a cell that changes.*w-1\.cell"),
        ("outcar-twelve-species", "line 27: .*12 atoms, but NIONS is 16"),
        ("qe-hybrid-stopped", "no whole frame"),
    ],
)
def test_refusals(case, message):
    with pytest.raises(MLIPError, match=message):
        read(CASES / case)


def test_cp2k_cells_have_all_their_digits():
    assert read(CASES / "cp2k-cell-digits")[0].atoms.cell[0, 0] == pytest.approx(4.61234, abs=1e-9)
    lengths = [frame.atoms.cell[1, 1] for frame in read(CASES / "cp2k-npt-no-cell-file")]
    assert lengths == pytest.approx([4.61234, 4.80813566, 5.17129349], abs=1e-7)
    (frame,) = read(CASES / "cp2k-other-units")
    np.testing.assert_allclose(frame.atoms.cell, 2.81234 * (1 - np.eye(3)), atol=1e-6)
    assert frame.labels.stress[0, 0] == pytest.approx(-2.45025681e5 * 1.01325e-4 * GPa)
    volume = read(CASES / "cp2k-extxyz-npt")[1].atoms.get_volume()
    assert volume == pytest.approx(51.98596959, abs=1e-5)


def test_geometries_and_elements():
    first = read(CASES / "cp2k-trajectory-in-bohr")[0].atoms.positions[0]
    assert first == pytest.approx([0.4, 0.5, 0.6], abs=1e-6)
    assert read(CASES / "qe-md-restart")[0].atoms[1].x == pytest.approx(0.2712 * 10.6 * Bohr)
    assert [str(x.atoms.symbols) for x in read(CASES / "vasprun-zr-as-r")] == ["ZrO2", "Xe"]
    lengths = read(CASES / "xyz-empty-value")[0].atoms.cell.lengths()
    assert lengths == pytest.approx([3.7128, 3.5757, 3.555], abs=1e-4)
    fixed = [
        read(CASES / x)[0].atoms.arrays["fixed"]
        for x in ("cp2k-fixed-atoms", "deepmd-frozen-atoms")
    ]
    assert [np.flatnonzero(flags).tolist() for flags in fixed] == [[0, 3], [0, 1]]


def test_stresses():
    for name in ("xyz-lammps-dump", "xyz-stated-units/gpa.xyz"):
        assert read(CASES / name)[0].labels.stress[0, 0] == pytest.approx(-0.010479, abs=1e-6)
    by_hand = read(CASES / "xyz-lammps-dump", stress_unit="bar", stress_sign="reversed")
    assert by_hand[0].labels.stress[0, 0] == pytest.approx(-0.010479, abs=1e-6)
    stress = read(CASES / "cp2k-cell-opt-cg")[0].labels.stress
    assert stress[0, 0] == pytest.approx(-4.27438 * GPa, rel=1e-5)
    stress = read(CASES / "ml-ab")[0].labels.stress / (-0.1 * GPa)
    np.testing.assert_allclose(stress, [[1, 4, 6], [4, 2, 5], [6, 5, 3]], rtol=1e-6)
    single, first = (read(CASES / f"abacus-{kind}")[0].labels for kind in ("scf", "md"))
    np.testing.assert_allclose(single.stress, first.stress, atol=2e-5)
    assert single.stress[0, 0] == pytest.approx(-3.79612557 * GPa, rel=1e-5)


def test_placeholders_are_no_labels(caplog):
    frames = read(CASES / "xyz-zero-weight-placeholders")
    assert np.sum([[x is not None for x in f.labels] for f in frames], 0).tolist() == [16, 24, 16]
    assert not caplog.text
    assert read(CASES / "xyz-zero-weight-placeholders", frame_weights=False)[0].labels.energy == 0
    assert "the energy is exactly zero" in caplog.text


@pytest.mark.parametrize("names", [["run1.out"], ["run2.out"], ["run1.out", "run2.out"]])
def test_the_jobs_of_a_cp2k_run_are_read_once_and_whole(names):
    folder = CASES / "cp2k-restart-two-outputs"
    frames = read(*(folder / name for name in names))
    assert as_numbers(frames) == as_numbers(read(folder))
    assert all(frame.labels.stress is not None for frame in frames)


def test_a_cp2k_trajectory_in_extended_xyz_is_in_hartree_without_its_output(edited, caplog):
    folder, whole = edited("cp2k-extxyz-npt"), read(CASES / "cp2k-extxyz-npt")
    (folder / "run.out").unlink()
    for alone, frame in zip(read(folder), whole, strict=True):
        assert alone.labels.energy == pytest.approx(frame.labels.energy)
        np.testing.assert_allclose(alone.labels.forces, frame.labels.forces, atol=1e-6)
    assert "only three decimals" in caplog.text
    (folder / "w-pos-1.xyz").rename(folder / "renamed.xyz")
    assert read(folder / "renamed.xyz")[0].labels.energy == pytest.approx(whole[0].labels.energy)


def test_the_further_lines_of_sirius_are_no_frames(edited):
    lines = (
        " ENERGY| Total FORCE_EVAL ( SIRIUS ) gap [hartree] 0.25\n"
        " ENERGY| Total FORCE_EVAL ( SIRIUS ) free energy [hartree] -34.06\n ATOMIC FORCES"
    )
    (frame,) = read(edited("cp2k-cell-digits", "run1.out", " ATOMIC FORCES", lines))
    assert frame.labels.energy == pytest.approx(-34.06 * Hartree)
    assert frame.labels.forces[0] == pytest.approx(WATER, abs=6e-4)


def test_an_earlier_run_in_a_cp2k_trajectory_is_left_out(edited, caplog):
    folder = edited("cp2k-npt-no-cell-file")
    for name in ("w-pos-1.xyz", "w-frc-1.xyz"):
        text = (folder / name).read_text()
        (folder / name).write_text(text.replace("-34.", "-33.") + text)
    assert as_numbers(read(folder)) == as_numbers(read(CASES / "cp2k-npt-no-cell-file"))
    assert "3 step(s) of an earlier run" in caplog.text


@pytest.mark.parametrize(
    ("case", "name", "old", "new", "message"),
    [
        ("abacus-scf", "STRU", "0.27", "0.28", "not the structure of"),
        ("cp2k-cell-digits", "run1.out", "98.121446", "99.121446", "line .*states 99.12"),
        ("cp2k-cell-opt-cg", "w-1.cell", "99.1376", "98.1376", "line 2: .*states 98.13"),
        ("cp2k-energy-in-ev", "run1.out", "[eV]", "[erg]", "Cannot convert from the unit 'erg'"),
        ("cp2k-fixed-atoms", "w-frc-1.xyz", "0.07227", "0.08227", "the output has other forces"),
        ("cp2k-fixed-atoms", "run1.out", "-34.0", "-35.0", "No energy of .* is in"),
        ("gaussian", "h2.log", "Input orientation", "Standard orientation", "NoSymm"),
        ("gaussian", "h2.log", "4 cycles", "\n Total Energy, E(TD-HF/TD-DFT) = -1", "Excited"),
        ("ml-ab", "ML_ABN", "(kbar)", "(GPa)", r"line \d+: Expected 'stress \(kbar\)'"),
        ("outcar-extra-force-columns", "OUTCAR", "Al 01Jan2000\n   n", "Si\n n", "POTCARs al si"),
        ("qe-md-restart", "pw.out", "Ge   0.27", "Si   0.27", "not those of the header"),
        ("vasprun-zr-as-r", "vasprun.xml", "PAW_PBE O ", "PAW_PBE N ", "called O, but its pseudo"),
        ("xyz-stated-units", "hartree.xyz", "energy-unit=hartree", "", "but not its other units"),
        ("xyz-stated-units", "gpa.xyz", "GPa", "psi", "stress unit 'psi' is not known"),
    ],
)
def test_what_a_file_states_twice_must_agree(edited, case, name, old, new, message):
    with pytest.raises(MLIPError, match=message):
        read(edited(case, name, old, new))
