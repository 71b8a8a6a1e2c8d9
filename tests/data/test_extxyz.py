import ase.io
import numpy as np
import pytest
from ase.units import Bohr, GPa, Hartree, kcal, kJ, mol
from hypothesis import given
from hypothesis import strategies as st
from support import samples
from torchmlip import MLIPError
from torchmlip.data.formats.extxyz import plain_floats
from torchmlip.data.units import factor_of
from torchmlip.data.writing import frame_writer

FRAME = """2
Lattice="4 0 0 1 5 0 0 0 6" Properties=species:S:1:pos:R:3:forces:R:3 \
energy=-1.5e+1 stress="1 6 5 6 2 4 5 4 3" pbc="T T F"
Si 0.0 0.0 0.0 0.25 0.0 0.0
O 1.5 0.0 0.0 -2.5e-1 0.0 0.0
"""
STRESS = [[1, 6, 5], [6, 2, 4], [5, 4, 3]]


@pytest.fixture
def read(tmp_path):
    def read(content, **keys):
        path = tmp_path / "frames.xyz"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return samples.read(path, **keys)

    return read


@pytest.mark.parametrize(
    "content",
    [
        FRAME * 2,
        (FRAME * 2).encode("utf-8-sig"),
        (FRAME * 2).encode("utf-16"),
        (FRAME * 2).replace("\n", "\r\n"),
        (FRAME * 2).replace(" ", "\t"),
        f"\n{FRAME}\n \n{FRAME}\n\n",
        (FRAME * 2).replace("e+1", "D+01").replace("e-1", "d-1"),
        (FRAME * 2).lower(),
        (FRAME * 2).upper(),
        (FRAME * 2).replace("energy", "REF_energy").replace("forces", "force"),
        (FRAME * 2).replace("energy=", "energy=-14 free_energy="),
        (FRAME * 2).replace("1 6 5 6 2 4 5 4 3", "1 2 3 4 5 6").replace("stress", "dft_stress"),
        (FRAME * 2).replace(
            'stress="1 6 5 6 2 4 5 4 3', 'virial="-120 -720 -600 -720 -240 -480 -600 -480 -360'
        ),
        (FRAME * 2).replace("1 6 5 6 2 4 5 4 3", "1 2 3 4 5 6"),
        (FRAME * 2).encode("utf-16-le"),
        FRAME.encode("utf-8-sig") * 2,
        (FRAME * 2).replace("\nO ", "\n\n8 ").replace("\n", "\r").rstrip(),
        (FRAME * 2).replace("pbc", "note=5Å pbc").encode("cp1252"),
    ],
    ids=range(18),
)
def test_all_spellings_give_the_same_frames(read, content):
    first, frame = read(content)
    assert first.atoms == frame.atoms
    assert str(frame.atoms.symbols) == "SiO"
    assert frame.atoms.cell.tolist() == [[4, 0, 0], [1, 5, 0], [0, 0, 6]]
    assert frame.atoms.pbc.tolist() == [True, True, False]
    assert frame.labels.energy == -15
    assert frame.labels.forces.tolist() == [[0.25, 0, 0], [-0.25, 0, 0]]
    np.testing.assert_allclose(frame.labels.stress, STRESS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (FRAME.replace("0.25", "nan"), "line 3: 'forces' must be 6 finite"),
        (FRAME.replace("O 1.5", "O inf"), "line 4: A position is not"),
        (FRAME.replace("energy=", "Energy=1 energy="), "any of Energy, energy"),
        ("100001\n\nH 0 0 0\n", "line 1: .*at most 100,000 atoms"),
        (b"\x80\x81\x82", "line 1: Expected the number of atoms"),
        ("POSCAR\n1.0\n", "frame 1, line 1: .*number of atoms here, not 'POSCAR'"),
        (FRAME + FRAME.replace("O 1.5", "Q 1.5"), "frame 2, line 8: 'Q' is not the symbol"),
        (FRAME.replace("0.25", "0,25"), "line 3: 'forces' must be numbers"),
        (FRAME.replace(" 0.25", ""), "line 3: Found 6 columns"),
        (FRAME.replace('F"', "F"), "line 2: .*is not closed"),
        (FRAME.replace("energy=", "energy=1 energy="), "line 2: .*'energy' is given twice"),
        (FRAME.replace("pbc", "units=real pbc"), "states 'real', but not its other units"),
        (FRAME.replace("0 0 6", "0 6"), "line 2: Cannot read"),
        (FRAME.replace("pos:R:3", "pos:R"), "line 2: Properties must"),
        (FRAME.replace("2\n", "3\n", 1), "ends before"),
        (
            FRAME + FRAME.replace("2\n", "20\n", 1) + FRAME,
            "frame 2, line 5: The next frame starts before",
        ),
        (FRAME.replace("-1.5e+1", "nan"), "frame 1, line 2: 'energy' must be 1 finite"),
        (FRAME.replace("-1.5e+1", "unknown"), "frame 1, line 2: 'energy' must be 1 finite"),
        (FRAME.replace("energy=", "REF_energy=1 energy="), "any of REF_energy, energy"),
        (FRAME.replace("pbc", 'virial="1 0 0 0 1 0 0 0 1" pbc'), "'stress' and 'virial' disagree"),
    ],
)
def test_faults_are_located(read, content, message):
    with pytest.raises(MLIPError, match=f"frames.xyz.*{message}"):
        read(content)


@pytest.mark.parametrize("missing", [1, 9, 30, 100])
def test_a_cut_off_file_gives_its_whole_frames(read, caplog, missing):
    assert len(read((FRAME * 3).rstrip()[: -missing - 3])) == 2
    assert "cut off" in caplog.text and "Its 2 whole frame" in caplog.text


def test_a_named_key_settles_an_ambiguity(read):
    content = FRAME.replace("energy=", "REF_energy=7 energy=")
    assert read(content, energy_key="REF_energy")[0].labels.energy == 7
    with pytest.raises(MLIPError, match=r"'REF_enrgy'\. Did you mean 'REF_energy'"):
        read(content, energy_key="REF_enrgy")


def test_a_last_number_that_lost_digits_is_noticed(read):
    frame = "2\nenergy=1\nH 0.00000000 0.00000000 0.00000000\nH 0.00000000 0.00000000 0.74123456"
    assert len(read(f"{frame}\n{frame}")) == 2
    assert len(read(f"{frame}\n{frame[:-4]}")) == 1


def test_units_and_the_sign_of_the_stress_are_converted(read):
    frame = read(FRAME, energy_unit="ha", length_unit="bohr")[0]
    assert frame.labels.energy == pytest.approx(-15 * Hartree)
    assert frame.labels.forces[0, 0] == pytest.approx(0.25 * Hartree / Bohr)
    assert frame.labels.stress[0, 0] == pytest.approx(Hartree / Bohr**3)
    assert (frame.atoms.cell[0, 0], frame.atoms[1].x) == pytest.approx((4 * Bohr, 1.5 * Bohr))
    stress = read(FRAME, stress_unit="kbar", stress_sign="reversed")[0].labels.stress
    np.testing.assert_allclose(stress, -0.1 * GPa * np.array(STRESS), rtol=1e-6)


def test_a_molecule_has_no_stress_whatever_its_box(read, caplog):
    assert read(FRAME.replace("T T F", "F F F"))[0].labels.stress is None
    assert "have no stress" in caplog.text


def test_folders_globs_and_missing_files(tmp_path):
    for name in ("a.xyz", "b.txt", ".hidden.xyz"):
        (tmp_path / name).write_text(FRAME)
    (tmp_path / "notes.txt").write_text("2\nthings to do\nwrite the paper")
    assert len(samples.read(tmp_path, tmp_path / "a.*")) == 3
    with pytest.raises(MLIPError, match=r"c\.xyz does not exist"):
        samples.read(tmp_path / "c.xyz")


@pytest.mark.parametrize("name", ["mlearn-si/test.xyz", "acac/train_300K.xyz", "lips/lips.xyz"])
def test_real_sets_read_as_in_ase(real_data, name):
    frames = samples.read(real_data / name)
    for frame, atoms in zip(frames, ase.io.read(real_data / name, ":"), strict=True):
        assert frame.atoms == atoms
        assert frame.labels.energy == atoms.get_potential_energy()
        assert np.array_equal(frame.labels.forces, atoms.get_forces())


@pytest.mark.parametrize(
    "text", ["007", "300_1", "5'-end", "1.10", '"a=b c"', "'x y'", "T", r'"say \"x\""', "{1 2}"]
)
def test_text_stays_text(read, tmp_path, text):
    (frame,) = read(FRAME.replace("energy=", f"config_type={text} energy="))
    expected = text[1:-1].replace("\\", "") if text[0] in "\"'{" else text
    assert (frame.config_type, frame.labels.energy) == (expected, -15)
    with frame_writer(tmp_path / "out.xyz") as write:
        write(frame, None)
    assert samples.read(tmp_path / "out.xyz")[0].config_type == expected


@pytest.mark.parametrize(
    ("text", "quantity", "factor"),
    [
        ("kcal/mol/Ang", "forces", kcal / mol),
        ("kJ/(mol nm)", "forces", kJ / mol / 10),
        ("eV*angstrom^-1", "forces", 1),
        ("Ha / a0", "forces", Hartree / Bohr),
        ("a.u.", "stress", Hartree / Bohr**3),
        ("eV/Å³", "stress", 1),
        ("Ry/bohr**3", "stress", Hartree / 2 / Bohr**3),
        ("MPa", "stress", GPa / 1000),
    ],
)
def test_units_as_files_spell_them(text, quantity, factor):
    assert factor_of(text, quantity) == pytest.approx(factor, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "quantity"), [("eV", "forces"), ("eV/A", "stress"), ("A", "energy")]
)
def test_a_unit_of_another_quantity_is_refused(text, quantity):
    with pytest.raises(ValueError, match="That is no"):
        factor_of(text, quantity)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.integers(0, 20))
def test_the_quick_numbers_are_pythons(values, digits):
    for form in (repr, f"{{:.{digits}e}}".format, f"{{:.{digits + 1}f}}".format):
        words = list(map(form, values))
        assert plain_floats(words).tobytes() == np.array(list(map(float, words))).tobytes()
    assert all(plain_floats(["1.0", word]) is None for word in ("true", "0,25", "-0", '"1"', "1D0"))


def test_units_in_a_dictionary_and_units_of_other_things(read):
    listed = (
        r'units="_JSON {\"energy\": \"meV\", \"forces\": \"ev/Ang\", \"stress\": \"ev/Ang^3\"}"'
    )
    others = "pressure_unit=GPa virial_unit=erg unit_cell=conventional"
    energy, forces, stress = read(FRAME.replace("pbc", f"{listed} {others} pbc"))[0].labels
    assert (energy, forces[0, 0], stress[0, 0]) == (-0.015, 0.25, 1)
