"""What `extrapolation` means. tests/plan and tests/physics compare the engines' numbers."""

import ase.io
import numpy as np
import pytest
import torchmlip
from ase import Atoms
from ase.calculators.emt import EMT
from scipy.stats import spearmanr
from support.engines import EXTRAPOLATION, lammps_results, lammps_system, pair_lines, run_lammps
from support.programs import REPOSITORY, run, succeeded
from support.structures import ELEMENTS, pure_frames, triclinic
from support.training import train
from torchmlip import MLIPError
from torchmlip.ase import MLIPCalculator
from torchmlip.deployment.ellipsoids import UNSEEN, Ellipsoids
from torchmlip.fitness.scans import scaled

OLDER = REPOSITORY / "tests/release/format_2/pace-plan/model.pt"


def extrapolation(path, atoms):
    return torchmlip.load(path).predict(atoms, extrapolation=True)["extrapolation"]


def copper(seed=100):
    return pure_frames("Cu", 1, seed)[0].copy()


def test_the_edge_of_the_training_atoms_is_at_one(metals):
    calculator, frames = MLIPCalculator(metals / "model.pt"), metals.with_suffix(".xyz")
    for own in ("0:40", "40:80"):
        found = [calculator.get_property("extrapolation", x) for x in ase.io.read(frames, own)]
        assert np.quantile(found, 0.995) == pytest.approx(1, abs=0.01)
    assert 0.1 < np.median(calculator.get_property("extrapolation", copper())) < 0.8


def alloy():
    atoms = scaled(copper(), 1.06)
    atoms.symbols[::2] = "Au"
    return atoms


@pytest.mark.parametrize(
    "atoms",
    [Atoms("Cu"), scaled(copper(), 1.6), scaled(copper(), 0.8), alloy()],
    ids=["lone", "vapour", "crushed", "unseen pair"],
)
def test_it_is_high_far_from_the_frames(metals, atoms):
    assert extrapolation(metals / "model.pt", atoms).min() > 2


def test_it_rises_with_the_force_error(metals):
    model, largest, errors = torchmlip.load(metals / "model.pt"), [], []
    for seed, spread in enumerate(np.linspace(0, 0.2, 30)):
        (atoms := copper()).rattle(spread, seed)
        found = model.predict(atoms, extrapolation=True)
        largest.append(found["extrapolation"].max())
        errors.append(np.abs(found["forces"] - EMT().get_forces(atoms)).max())
    assert spearmanr(largest, errors).statistic > 0.6


def test_the_whitened_length_is_the_mahalanobis_distance():
    generator = np.random.default_rng(0)
    sample = generator.normal(size=(4000, 5)) @ (np.eye(5) + 0.3) * [1, 10, 100, 0.1, 1] + 3
    ellipsoids, rows = Ellipsoids.around({8: sample}, np.arange(5)), sample - sample.mean(0)
    distances = np.sqrt(np.sum(rows * np.linalg.solve(np.cov(sample.T), rows.T).T, 1))
    found = np.linalg.norm(ellipsoids.whitened(sample, np.full(4000, 8)), axis=1)
    np.testing.assert_allclose(found, distances / np.quantile(distances, 0.995), rtol=0.02)
    assert np.linalg.norm(ellipsoids.whitened(sample[:1], np.array([1]))) == UNSEEN


def test_it_survives_every_export(metals, tmp_path):
    expected = extrapolation(metals / "model.pt", copper())
    torchmlip.deploy(metals / "model.pt", tmp_path / "portable.pt", portable=True)
    for source in (metals / "checkpoint.pt", tmp_path / "portable.pt"):
        torchmlip.deploy(source, tmp_path / "new.pt", dtype="float64", elements=["Cu"])
        np.testing.assert_allclose(extrapolation(tmp_path / "new.pt", copper()), expected, 0.01)


def test_fine_tuning_moves_the_region_to_its_frames(metals, tmp_path):
    ase.io.write(tmp_path / "silver.xyz", silver := pure_frames("Ag", 10))
    config = {"data": {"train": str(tmp_path / "silver.xyz")}, "output": str(tmp_path / "run")}
    tuned = train(config, f"training.start_from={metals}", "training.epochs=1").model
    assert np.median(extrapolation(tuned, silver[0])) < 1
    assert extrapolation(tuned, copper()) == pytest.approx(UNSEEN)


def test_a_file_without_it_says_how_to_get_it(tmp_path):
    calculator = MLIPCalculator(OLDER)
    assert "extrapolation" not in calculator.implemented_properties
    for ask in (extrapolation, lambda _, x: calculator.get_property("extrapolation", x)):
        with pytest.raises(MLIPError, match=r"gives no extrapolation\. That needs"):
            ask(OLDER, copper())
    script = f"units metal\n{lammps_system(copper(), ['Cu'])}\n{pair_lines(OLDER, ['Cu'])}"
    process = run_lammps(tmp_path, script + EXTRAPOLATION)
    assert process.returncode != 0
    assert "gives no extrapolation" in process.stdout


def test_a_committee_has_the_mean_and_a_null_type_has_zero(model_file, tmp_path):
    files, atoms = [model_file("pace"), model_file("leignn")], triclinic()
    lines = pair_lines(" ".join(map(str, files)), ELEMENTS)
    hybrid = f"""pair_style hybrid mlip zero 2
pair_coeff * * mlip {files[0]} H C NULL
pair_coeff * 3 zero"""
    jobs = [(atoms, ELEMENTS, x + EXTRAPOLATION) for x in (lines, hybrid)]
    together, partial = (x["extrapolation"] for x in lammps_results(tmp_path, jobs, 2))
    mean = np.mean([extrapolation(file, atoms) for file in files], 0)
    np.testing.assert_allclose(together, mean, atol=1e-9)
    np.testing.assert_allclose(MLIPCalculator(files).get_property("extrapolation", atoms), mean)
    expected, seen = np.zeros(len(atoms)), atoms.numbers != 8
    expected[seen] = extrapolation(files[0], atoms[seen])
    np.testing.assert_allclose(partial, expected, atol=1e-9)


@pytest.mark.extended
def test_lammps_dumps_it_and_halts(silicon_models, tmp_path):
    variables = ["-var", "model", silicon_models[0], "-var", "steps", 3000, "-var", "stop", 2]
    script = REPOSITORY / "examples/lammps/in.extrapolation"
    process = succeeded(run("mpirun", "-np", 2, "lmp", "-in", script, *variables, cwd=tmp_path))
    assert "Fix halt condition" in process.stdout
    frames = ase.io.read(tmp_path / "run.dump", ":", format="lammps-dump-text")
    dumped = [atoms.arrays["f_far"].ravel() for atoms in frames]
    assert 1 < len(frames) < 300
    assert [x.max() > 2 for x in dumped] == [False] * (len(frames) - 1) + [True]
    np.testing.assert_allclose(dumped[-1], extrapolation(silicon_models[0], frames[-1]), 0.02)
