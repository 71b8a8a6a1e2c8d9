import itertools
import json

import ase.io
import numpy as np
import pytest
import torchmlip
from ase import Atoms
from support.commands import error_of, invoke, json_of
from support.programs import REPOSITORY
from support.structures import pure_frames
from torchmlip.fitness.scans import scaled
from torchmlip.learning import selection


def usual(count=10):
    return pure_frames("Cu", count, 200)


def near(atoms, count):
    frames = [atoms.copy() for _ in range(count)]
    for seed, frame in enumerate(frames):
        frame.rattle(0.002, seed)
    return frames


def picked(metals, frames, count, name="run.xyz"):
    ase.io.write(name, frames)
    found = json_of(f"select {metals}/model.pt {name} -n {count} --output picked.xyz")
    return [row["index"] for row in found["picked"]], found


@pytest.mark.parametrize("name", ["run.xyz", "run.traj", "run.db"])
def test_it_picks_uncertain_frames_that_differ(metals, here, name):
    """The dense frames are all more uncertain than any other, and all alike."""
    start = usual(1)[0].copy()
    frames = [*usual(), *near(scaled(start, 0.9), 5), *near(scaled(start, 1.07), 5)]
    indices, found = picked(metals, frames, 2, name)
    assert sorted(index // 5 for index in indices) == [2, 3]
    assert found["frames"] == 20
    assert 10 <= found["extrapolating"] < 14
    model = torchmlip.load(metals / "model.pt")
    for atoms, index in zip(ase.io.read("picked.xyz", ":"), indices, strict=True):
        np.testing.assert_allclose(atoms.positions, frames[index].positions, atol=1e-7)
        largest = model.predict(atoms, extrapolation=True)["extrapolation"].max()
        assert atoms.info["extrapolation"] == pytest.approx(largest, 1e-3)


def broken_frames():
    fallen, lost, loose = (atoms.copy() for atoms in usual(3))
    fallen.positions[1] = fallen.positions[0] + 0.3
    lost.positions[0] = np.nan
    loose = loose.repeat((1, 2, 2))
    loose.cell[2, 2] = 30
    return [fallen, lost, scaled(usual(1)[0], 1.7), loose + Atoms("Cu", [[0, 0, 18]])]


def test_broken_frames_are_passed_over(metals, here):
    indices, found = picked(metals, broken_frames() + [x.copy() for x in usual(3)], 7)
    assert sorted(indices) == [4, 5, 6]
    assert list(found["broken"]) == [
        "two atoms have fallen onto each other",
        "a position is not finite",
        "it has evaporated",
        "an atom has come loose",
    ]


def test_repeats_are_not_picked_and_old_labels_are_not_passed_on(metals, here):
    ase.io.write("run.xyz", usual(2) * 3)
    result = invoke(f"select {metals}/model.pt run.xyz -n 5 --output picked.xyz")
    assert "These 2 are in picked.xyz" in result.stdout
    assert "Only 2 frame(s)" in result.stderr
    for atoms in ase.io.read("picked.xyz", ":"):
        assert atoms.calc is None
        assert "input_forces" in atoms.arrays


def test_a_lammps_dump_of_types_that_is_cut_off(metals, here):
    lines = []
    for step, atoms in enumerate(usual(3)):
        lines += ["ITEM: TIMESTEP", step, "ITEM: NUMBER OF ATOMS", 8, "ITEM: BOX BOUNDS pp pp pp"]
        lines += [*(f"0 {x}" for x in atoms.cell.lengths()), "ITEM: ATOMS id type x y z"]
        lines += [f"{n} 2 {x} {y} {z}" for n, (x, y, z) in enumerate(atoms.positions, 1)]
    (here / "run.dump").write_text("\n".join(map(str, lines[:-3])))
    command = f"select {metals}/model.pt run.dump -n 2 --output picked.xyz"
    assert "--type-map" in error_of(command)
    assert json_of(f"{command} --type-map Au,Cu")["frames"] == 2
    assert {str(x.symbols) for x in ase.io.read("picked.xyz", ":")} == {"Cu8"}


def test_a_model_without_a_record_picks_for_variety_and_says_so(here, monkeypatch):
    monkeypatch.setattr(selection, "MOST_SAMPLED_FRAMES", 40)
    start, older = usual(1)[0].copy(), REPOSITORY / "tests/release/format_2/pace-plan/model.pt"
    groups = [near(scaled(start, factor), 30) for factor in (1.0, 0.93, 1.07)]
    ase.io.write("run.xyz", [*itertools.chain(*groups), scaled(start, 1.7)])
    result = invoke(f"select {older} run.xyz -n 12 --output picked.xyz --json")
    assert "no record of its training data" in result.stderr
    found = json.loads(result.stdout)
    assert {row["index"] // 30 for row in found["picked"]} == {0, 1, 2}
    assert (found["extrapolating"], found["broken"]) == (None, {"it has evaporated": 1})


def test_a_long_trajectory_keeps_its_most_uncertain_frames(metals, here, monkeypatch):
    monkeypatch.setattr(selection, "MOST_CANDIDATES", 4)
    frames = [scaled(usual(1)[0], 0.9), *(x.copy() for x in usual(12))]
    assert picked(metals, frames, 1)[0] == [0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("broken.xyz --output a.xyz", "All 4 frame(s) are broken"),
        ("silver.xyz --output a.xyz", "silver.xyz, frame 1: The model does not know Ag"),
        ("silver.xyz --output silver.xyz", "would be lost"),
        ("silver.xyz --output a.traj", "must end in .xyz"),
        ("absent.xyz --output a.xyz", "absent.xyz"),
    ],
)
def test_mistakes(metals, here, arguments, message):
    ase.io.write("broken.xyz", broken_frames())
    ase.io.write("silver.xyz", pure_frames("Ag", 1))
    assert message in error_of(f"select {metals}/model.pt {arguments} -n 1")
    assert not list(here.glob("a.*"))
