"""`mlip compare`, on trajectories whose answers are known, and the scores of `mlip eval`."""

import json

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from torchmlip.cli import mlip
from torchmlip.comparison.diffusion import squared_displacements
from torchmlip.comparison.distances import BIN, Distributions, is_isolated
from torchmlip.data.frames import Frame, Labels
from torchmlip.data.metrics import Evaluation
from typer.testing import CliRunner


def rattled(atoms, frames, size=0.08, seed=0):
    generator, found = np.random.default_rng(seed), [atoms.copy() for _ in range(frames)]
    for frame in found:
        frame.positions += generator.normal(0, size, (len(atoms), 3))
    return found


def salt(repeat=2):
    return bulk("NaCl", "rocksalt", 5.6).repeat(repeat)


@pytest.fixture
def compare(tmp_path, monkeypatch):
    """Frames are written to a file first. It returns the JSON, or else what was printed."""
    monkeypatch.chdir(tmp_path)

    def run(trajectory, reference, *options, fails=False):
        names = []
        for name, frames in (("run.traj", trajectory), ("reference.xyz", reference)):
            names.append(frames if isinstance(frames, str) else name)
            if not isinstance(frames, str):
                ase.io.write(name, frames)
        result = CliRunner().invoke(mlip.app, ["compare", *names, *options], catch_exceptions=False)
        assert result.exit_code == fails, result.output
        return json.loads(result.stdout) if "--json" in options else result.output

    return run


def test_g_counts_each_shell_of_a_crystal_in_a_cell_of_any_size():
    for atoms in (salt(1), salt(3)):
        atoms.set_cell(atoms.cell * 1.004, scale_atoms=True)  # away from the edge of a bin
        measure = Distributions(atoms, False)
        assert measure.pairs == ["Na-Na", "Na-Cl", "Cl-Cl"]
        shells = 4 / 3 * np.pi * np.diff(measure.edges**3) * len(atoms) / 2 / atoms.get_volume()
        counts = measure(atoms).curves * shells
        np.testing.assert_allclose(counts[0][counts[0] > 0], [12, 6], rtol=1e-6)
        np.testing.assert_allclose(counts[1][counts[1] > 0], [6, 8], rtol=1e-6)
        np.testing.assert_allclose(counts[3], counts[:3].T @ [0.25, 0.5, 0.25], rtol=1e-6)


def test_h_is_a_density_and_ignores_the_box_around_a_molecule():
    free, boxed = molecule("CH3OH"), molecule("CH3OH", cell=[20] * 3, pbc=True)
    boxed.wrap()
    assert is_isolated(boxed) and not is_isolated(salt(1))
    first, second = (Distributions(free, True)(x).curves for x in (free, boxed))
    np.testing.assert_allclose(first, second)
    np.testing.assert_allclose(BIN * first.sum(1), 1, rtol=1e-6)


def test_errors_tell_the_pairs_apart(compare):
    reference, shaken = rattled(salt(), 60), rattled(salt(), 60, seed=1)
    same = compare(reference, reference, "--json")
    assert same["stable"] and max(same["rdf_error"].values()) < 1e-5
    for frame, more in zip(shaken, rattled(salt(), 60, 0.25, seed=2), strict=True):
        frame.positions[::2] = more.positions[::2]
    found = compare([x.repeat((2, 1, 1)) for x in shaken], reference, "--json", "--threshold", "9")
    errors, noise = found["rdf_error"], found["rdf_noise"]
    assert errors["Na-Na"] > 4 * errors["Cl-Cl"]
    assert 0.7 < errors["Cl-Cl"] / noise["Cl-Cl"] < 2.5


def test_a_crystal_is_unstable_once_a_window_holds_its_melt(compare, tmp_path):
    frames = rattled(salt(3), 30, seed=1) + rattled(salt(3), 10, 2.0)
    options = "--json", "--interval", "0.25", "--report", "page.html"
    found = compare(frames, rattled(salt(3), 30), *options)
    assert 27 <= found["first_unstable_frame"] <= 30
    assert found["time_to_instability"] == 0.25 * found["first_unstable_frame"]
    assert found["rdf_error"]["all"] < 0.3
    page = (tmp_path / "page.html").read_text()
    assert "UNSTABLE" in page and page.count("<img") == 3


def test_a_molecule_is_unstable_from_the_frame_in_which_a_bond_breaks(compare):
    reference, frames = (rattled(molecule("CH3OH"), 20, 0.03, seed) for seed in (0, 1))
    assert "Stable for all 20 frames" in compare(frames, reference)
    frames[12].set_distance(0, 1, 2.1, fix=0)
    found = compare(frames, reference, "--json", "--skip", "2")
    assert (found["kind"], found["first_unstable_frame"]) == ("molecule", 12)
    assert set(found["h_r_error"]) == {"H-H", "H-C", "H-O", "C-O", "all"}


@pytest.mark.parametrize("spoil", [lambda x: x.pop(), lambda x: x.positions.fill(np.nan)])
def test_a_run_that_lost_its_atoms_is_unstable(compare, spoil):
    frames = rattled(salt(), 14)
    spoil(frames[12])
    assert compare(frames, frames[:12], "--json")["first_unstable_frame"] == 12


def test_squared_displacements_by_their_definition():
    x = np.random.default_rng(0).normal(size=(9, 4, 3)).cumsum(0)
    expected = [np.square(x[lag:] - x[: 9 - lag]).sum(2).mean(0) for lag in range(9)]
    np.testing.assert_allclose(squared_displacements(x), expected, atol=1e-10)


def test_the_diffusivity_of_a_wrapped_and_drifting_random_walk(compare):
    """Steps of variance 2 D t, with D = 0.2 Å²/ps, among heavy atoms that only drift."""
    generator, frames = np.random.default_rng(0), []
    atoms = Atoms("H300Pb30", generator.uniform(0, 30, (330, 3)), pbc=True)
    atoms.cell = [[30, 0, 0], [9, 30, 0], [0, 5, 30]]
    for _ in range(100):
        atoms.positions[:300] += generator.normal(0, (2 * 0.2 * 0.5) ** 0.5, (300, 3))
        atoms.translate([0.5, 0, 0])
        atoms.wrap()
        frames.append(atoms.copy())
    intervals = "--interval", "0.5", "--reference-interval", "1", "--threshold", "99"
    found = compare(frames, frames, "--json", *intervals)
    own, spread = found["diffusivity"], found["diffusivity_uncertainty"]["H"]
    assert abs(own["H"] - 2e-9) < 3 * spread < 0.4e-9
    assert abs(own["Pb"]) < 1e-11
    assert found["reference_diffusivity"]["H"] == pytest.approx(own["H"] / 2, rel=1e-3)
    assert compare(frames, frames, "--json", *intervals[4:])["diffusivity"] is None
    generator.shuffle(frames)
    assert "too far apart" in compare(frames, frames[:5], *intervals)


def dump_text(frames):
    box = "".join(f"0 {x}\n" for x in frames[0].cell.lengths())
    return "".join(
        f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{len(atoms)}\n"
        f"ITEM: BOX BOUNDS pp pp pp\n{box}ITEM: ATOMS id type x y z\n"
        + "".join(
            f"{n + 1} {1 + n % 2} {x} {y} {z}\n" for n, (x, y, z) in enumerate(atoms.positions)
        )
        for step, atoms in enumerate(frames)
    )


def test_the_types_of_a_dump_are_never_guessed(compare, tmp_path):
    frames = rattled(bulk("NaCl", "rocksalt", 5.6, cubic=True), 12)
    (tmp_path / "run.dump").write_text(dump_text(frames)[:-200])
    assert "--type-map" in compare("run.dump", frames, fails=True)
    assert "types 1 to 2" in compare("run.dump", frames, "--type-map", "Na", fails=True)
    printed = compare("run.dump", frames, "--type-map", "Na,Cl")
    assert "Only the first 11 frames" in printed and "Stable for all 11 frames" in printed


@pytest.mark.parametrize("heading", ["TIMESTEP", "NUMBER OF ATOMS", "BOX BOUNDS", "ATOMS"])
def test_a_damaged_heading_of_a_dump_is_named(compare, tmp_path, heading):
    frames = rattled(bulk("NaCl", "rocksalt", 5.6, cubic=True), 12)
    damaged = dump_text(frames[5:]).replace(f"ITEM: {heading}", "ITEM: ?", 1)
    (tmp_path / "run.dump").write_text(dump_text(frames[:5]) + damaged)
    printed = compare("run.dump", frames, "--type-map", "Na,Cl")
    assert "Only the first 5 frames" in printed and f"Expected ITEM: {heading} here" in printed


def test_a_dump_of_a_run_that_blew_up_is_unstable(compare, tmp_path):
    frames = rattled(bulk("NaCl", "rocksalt", 5.6, cubic=True), 12)
    blown = frames[0].copy()
    blown.positions[:] = np.nan
    (tmp_path / "run.dump").write_text(dump_text([*frames, blown]))
    printed = compare("run.dump", frames, "--type-map", "Na,Cl")
    assert "A position is not finite" in printed and "Only the first" not in printed


def test_a_dump_in_other_lengths_is_refused(compare, tmp_path):
    (tmp_path / "run.dump").write_text("ITEM: UNITS\nnano\n" + dump_text([salt()]))
    assert "not nano" in compare("run.dump", [salt()], "--type-map", "Na,Cl", fails=True)


@pytest.mark.parametrize("ending", ["\r\n", " \n"])
def test_a_dump_is_known_whatever_ends_its_lines(compare, tmp_path, ending):
    frames = rattled(bulk("NaCl", "rocksalt", 5.6, cubic=True), 12)
    (tmp_path / "run.dump").write_bytes(dump_text(frames).replace("\n", ending).encode())
    found = compare("run.dump", frames, "--type-map", "Na,Cl", "--json")
    assert found["frames"] == 12
    assert found["rdf_error"]["all"] < 0.01


@pytest.mark.parametrize(
    ("trajectory", "options", "message"),
    [
        ("absent.xyz", [], "absent.xyz"),
        ("notes.txt", [], "Cannot read notes.txt: it is empty, or its format is unknown"),
        ([bulk("Cu")], [], "The trajectory is of Cu, and the reference of ClNa"),
        ([Atoms("NaCl", [[0, 0, 0], [2, 0, 0]])], [], "has no cell"),
        ([salt()], ["--skip", "1"], "leaves none"),
        ([salt()], ["--interval", "nan"], "--interval must be a positive number"),
        ([salt()], ["--type-map", "Xy"], "Xy"),
        ([salt()], ["--report", "reference.xyz"], "reference.xyz"),
    ],
)
def test_bad_input_is_explained(compare, tmp_path, trajectory, options, message):
    (tmp_path / "notes.txt").write_text("no atoms\n")
    assert message in compare(trajectory, [salt()], *options, fails=True)


def test_the_force_cosine_and_the_share_of_frames_within_the_thresholds():
    labels, evaluation = np.array([[1, 0, 0], [0, 0, 0], [np.nan] * 3]), Evaluation()
    frame = Frame(Atoms("H3"), Labels(0.0, labels, None), "test")
    for energy, first in [(0.01, [1.02, 0, 0]), (0.03, [1, 0, 0]), (0, [1, 1, 0]), (0, [-2, 0, 0])]:
        evaluation.add(frame, Labels(energy, np.array([first, [0, 0.02, 0], [9, 9, 9]]), None))
    found = evaluation.total.metrics()
    assert found["force_cosine"] == pytest.approx((1 + 1 + 0.5**0.5 - 1) / 4)
    assert found["within_thresholds"] == 0.25
