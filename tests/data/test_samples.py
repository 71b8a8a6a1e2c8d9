"""Real files of other programs: their values, and the same files as people save and lose them."""

import bz2
import gzip
import lzma
import re
import shutil

import ase.io
import numpy as np
import pytest
from ase.stress import full_3x3_to_voigt_6_stress
from support.samples import OPTIONS, as_numbers, read, read_sample
from torchmlip import MLIPError

TEXTS = [
    "vasp/h2o-md/OUTCAR",
    "vasp/h2o-md/vasprun.xml",
    "qe/vc-relax.out",
    "cp2k/energy-force-v6.out",
    "cp2k/energy-force-v9.out",
    "n2p2/water/input.data",
    "mtp/molecule.cfg",
    "extxyz/ref-keys.xyz",
]
FOLDERS = ["cp2k/water-md", "deepmd/raw-system"]
BINARIES = [
    "sgdml/water-hexamer.npz",
    "ase/MoS2.traj",
    "ase/oxides.db",
    "spice/SPICE-1.1.4_n2.hdf5",
]
SAVED = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "tabs": lambda text: re.sub(" +", "\t", text).encode(),
    "blank lines": lambda text: re.sub(r"(?m)^(\d+|\s*begin.*)$", r"\n\1", text).encode() + b"\n\n",
    "no last line end": lambda text: text.rstrip().encode(),
    "fortran": lambda text: re.sub(r"(\.\d+)[eE]([-+]\d+)", r"\1D\2", text).encode(),
    "gzip": lambda text: gzip.compress(text.encode(), 1),
}


def test_every_sample_has_the_values_of_the_readme(real_data):
    rows = re.findall(
        r"(?m)^\| `(\S+)` \| (\d+) \| \S+ \| (-?[\d.]+)[^|]*\| ([^|]+) \| ([^|]+) \|$",
        (real_data / "README.md").read_text("utf-8"),
    )
    assert len(rows) >= 28
    for name, count, energy, force, stress in rows:
        # For that file the table has ASE's `energy`, and we take the free energy unless told.
        options = {"energy_key": "energy"} if name == "ase/MoS2.traj" else OPTIONS.get(name, {})
        frames = read(real_data / "formats" / name, **options)
        labels = frames[0].labels
        found = [len(frames), labels.energy, *labels.forces[0]]
        found += [] if labels.stress is None else list(full_3x3_to_voigt_6_stress(labels.stress))
        listed = [count, energy, *force.split(","), *(stress.split(",") if "," in stress else [])]
        assert found == pytest.approx(list(map(float, listed)), abs=2e-6, rel=0), name


@pytest.mark.parametrize(
    ("first", "second", "count"),
    [
        ("ase/MoS2.traj", "deepmd/raw-system", 3),
        ("cp2k/energy-force-v6.out", "deepmd/npy-system", 1),
        ("vasp/h2o-md/OUTCAR", "vasp/h2o-md/vasprun.xml", 3),
    ],
)
def test_one_calculation_in_two_formats(real_data, first, second, count):
    pairs = list(zip(read_sample(real_data, first), read_sample(real_data, second), strict=True))
    assert len(pairs) == count
    for one, other in pairs:
        np.testing.assert_allclose(one.atoms.positions, other.atoms.positions, atol=1e-4)
        np.testing.assert_allclose(one.atoms.cell, other.atoms.cell, atol=1e-4)
        assert one.atoms.numbers.tolist() == other.atoms.numbers.tolist()
        for labels in zip(one.labels, other.labels, strict=True):
            np.testing.assert_allclose(*labels, atol=1e-5, rtol=0)


def test_sparse_steps_of_an_outcar_keep_their_own_energies(real_data):
    outcar, vasprun = (read_sample(real_data, f"vasp/ti-md/{x}") for x in ("OUTCAR", "vasprun.xml"))
    for labels in zip(outcar[1].labels, vasprun[9].labels, strict=True):
        np.testing.assert_allclose(*labels, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("qe/ch4-scf.out", "espresso-out"),
        ("qe/vc-relax.out", "espresso-out"),
        ("vasp/ti-md/vasprun.xml", "vasp-xml"),
        ("vasp/diamond-relax/OUTCAR", "vasp-out"),
    ],
)
def test_every_frame_is_as_ase_reads_it(real_data, name, kind):
    expected = ase.io.read(real_data / "formats" / name, ":", kind)
    for frame, atoms in zip(read_sample(real_data, name), expected, strict=True):
        np.testing.assert_allclose(frame.atoms.positions, atoms.positions, atol=1e-5)
        np.testing.assert_allclose(frame.atoms.cell, atoms.cell, atol=1e-5)
        np.testing.assert_allclose(frame.labels.forces, atoms.get_forces(), atol=1e-6)
        np.testing.assert_allclose(frame.labels.stress, atoms.get_stress(voigt=False), atol=1e-6)
        assert frame.labels.energy == pytest.approx(atoms.calc.results["free_energy"], rel=2e-7)


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("name", TEXTS + FOLDERS)
def test_a_file_as_saved_and_renamed_gives_the_same(real_data, tmp_path, name, form):
    source, copy = real_data / "formats" / name, tmp_path / "data"
    if source.is_dir():
        copy.mkdir()
    for file in source.iterdir() if source.is_dir() else [source]:
        target = copy / file.name if source.is_dir() else copy
        target.write_bytes(SAVED[form](file.read_text()))
    assert as_numbers(read_sample(real_data, name, copy)) == as_numbers(
        read_sample(real_data, name)
    )


@pytest.mark.parametrize("case", [str.lower, str.upper])
@pytest.mark.parametrize("name", [name for name in TEXTS if "xml" not in name])
def test_letter_case_does_not_matter(real_data, tmp_path, name, case):
    (tmp_path / "data").write_text(case((real_data / "formats" / name).read_text()))
    found = read_sample(real_data, name, tmp_path / "data")
    assert as_numbers(found) == as_numbers(read_sample(real_data, name))


@pytest.mark.parametrize(("name", "kind"), [*zip(BINARIES, [gzip, bz2, gzip, lzma], strict=True)])
def test_binary_files_compressed_and_renamed(real_data, tmp_path, name, kind):
    (tmp_path / "data").write_bytes(kind.compress((real_data / "formats" / name).read_bytes()))
    assert as_numbers(read(tmp_path / "data")) == as_numbers(read_sample(real_data, name))


@pytest.mark.parametrize("name", [*TEXTS, "ase/MoS2.traj"])
def test_a_cut_anywhere_gives_whole_frames_or_says_that_there_is_none(real_data, tmp_path, name):
    content, whole = (
        (real_data / "formats" / name).read_bytes(),
        as_numbers(read_sample(real_data, name)),
    )
    counts = set()
    for size in np.random.default_rng(0).integers(2000, len(content), 25):
        (tmp_path / "data").write_bytes(content[:size])
        try:
            found = as_numbers(read_sample(real_data, name, tmp_path / "data"))
        except MLIPError as error:
            assert re.search("cut off|no known format", str(error))
            found = []
        assert found == whole[: len(found)]
        counts.add(len(found))
    assert len(counts) > 1


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize("name", ["vasp/ti-md/vasprun.xml", "n2p2/water/input.data"])
def test_a_cut_is_warned_of(real_data, tmp_path, caplog, name, compress):
    content = compress((real_data / "formats" / name).read_bytes())
    (tmp_path / "data").write_bytes(content[: 2 * len(content) // 3])
    count = len(read_sample(real_data, name, tmp_path / "data"))
    assert re.search(rf"is cut off.*\. Its {count} whole frame", caplog.text)


@pytest.mark.parametrize(
    ("name", "number", "frame"),
    [
        ("vasp/h2o-md/OUTCAR", "-0.573729", 1),
        ("vasp/h2o-md/vasprun.xml", "-0.5737", 1),
        ("qe/vc-relax.out", "-22.66052781", 1),
        ("cp2k/energy-force-v9.out", "0.07231202", 1),
        ("n2p2/water/input.data", "0.004517488", 1),
        ("mtp/molecule.cfg", "-5.736629", 2),
    ],
)
def test_an_overflowed_number_is_located(real_data, tmp_path, name, number, frame):
    text = (real_data / "formats" / name).read_text()
    (tmp_path / "data").write_text(text.replace(number, "*******"))
    with pytest.raises(MLIPError, match=rf"data, frame {frame}, line \d+: .*\*\*\*") as caught:
        read_sample(real_data, name, tmp_path / "data")
    line = int(re.search(r"line (\d+)", str(caught.value))[1])
    assert number in text.splitlines()[line - 1]


def test_broken_xml_in_the_middle_is_no_cut(real_data, tmp_path):
    text = (real_data / "formats/vasp/ti-md/vasprun.xml").read_text()
    (tmp_path / "data").write_text("</calculation><<".join(text.rsplit("</calculation>", 3)))
    with pytest.raises(MLIPError, match=r"frame 9, line \d+: The XML is broken"):
        read(tmp_path / "data")


def test_an_applied_pressure_is_taken_out_of_the_energy(real_data, tmp_path):
    text = (real_data / "formats/vasp/h2o-md/vasprun.xml").read_text()
    (tmp_path / "vasprun.xml").write_text(re.sub(r'(name="PSTRESS">)[^<]+', r"\g<1> 10.0", text))
    energy = read(tmp_path / "vasprun.xml")[0].labels.energy
    assert energy == pytest.approx(
        ase.io.read(tmp_path / "vasprun.xml", 0).calc.results["free_energy"]
    )
    assert energy < -28.4


@pytest.mark.parametrize(
    ("name", "limit"), [("OUTCAR", r"(NELM   = )\s*\d+"), ("vasprun.xml", r'(name="NELM">)\s*\d+')]
)
def test_unconverged_steps_are_named(real_data, tmp_path, caplog, name, limit):
    text = (real_data / "formats/vasp/h2o-md" / name).read_text()
    assert len(read(real_data / "formats/vasp/h2o-md" / name)) == 3
    assert not caplog.text
    (tmp_path / name).write_text(re.sub(limit, r"\g<1>2", text))
    assert len(read(tmp_path / name)) == 3
    assert "hit its limit in 3 frame(s) (1, 2, 3)" in caplog.text


def test_a_folder_counts_each_run_once(real_data):
    assert len(read(real_data / "formats/vasp")) == 3 + 10 + 3
    for name in ("", "*", "output", "water-pos-1.xyz", "water-frc-1.xyz"):
        assert len(read(real_data / "formats/cp2k/water-md" / name)) == 6


def test_a_cp2k_run_with_missing_parts(real_data, tmp_path, caplog):
    for file in (real_data / "formats/cp2k/water-md").iterdir():
        shutil.copyfile(file, tmp_path / file.name)
    whole, forces = as_numbers(read(tmp_path)), tmp_path / "water-frc-1.xyz"
    forces.write_bytes(forces.read_bytes()[:40_000])
    assert as_numbers(read(tmp_path)) == whole[:3]
    assert "3 step(s) without forces" in caplog.text
    output = tmp_path / "output"
    output.write_text(output.read_text().replace(" NVT", " NPT_I"))
    with pytest.raises(MLIPError, match=r"Put its water-1\.cell beside it"):
        read(tmp_path)
    lengths = [12.42 + step for step in range(6)]
    rows = [f"{n} 0.1 {x} 0 0 0 12.42 0 0 0 12.42 {x * 12.42**2}\n" for n, x in enumerate(lengths)]
    (tmp_path / "water-1.cell").write_text("# Step Time\n" + "".join(rows))
    assert [frame.atoms.cell[0, 0] for frame in read(tmp_path)] == lengths[:3]
    output.unlink()
    (tmp_path / "water-1.cell").unlink()
    with pytest.raises(MLIPError, match="part of a CP2K run"):
        read(tmp_path / "water-pos-1.xyz")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("n2p2/cu2s/input.data", "--energy-unit.*--length-unit"),
        ("sgdml/ethanol.npz", r"data\.energy_unit.*data\.length_unit"),
        ("mtp/molecule.cfg", "types 0 to 1 and names no elements.*--type-map"),
    ],
)
def test_what_a_file_does_not_state_is_asked_for(real_data, name, message):
    with pytest.raises(MLIPError, match=message):
        read(real_data / "formats" / name)


def test_given_units_never_rescale_the_wrong_file(real_data):
    folder, units = real_data / "formats", OPTIONS["n2p2/water/input.data"]
    with pytest.raises(MLIPError, match=r"would apply to .*dft-keys\.xyz"):
        read(folder / "n2p2/water", folder / "extxyz/dft-keys.xyz", **units)
    with pytest.raises(MLIPError, match="states kcal/mol"):
        read(folder / "sgdml/water-hexamer.npz", **units)
    frames = read(folder / "vasp/h2o-md", folder / "n2p2/water", stress_sign="reversed", **units)
    assert as_numbers(frames[:3]) == as_numbers(read(folder / "vasp/h2o-md"))
