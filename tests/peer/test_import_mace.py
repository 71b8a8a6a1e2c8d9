"""`mlip-deploy import-mace` against mace-torch itself, on models that it built and trained."""

import json
import os
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torchmlip
from ase import Atoms
from support.engines import assert_same_results, lammps_results, pair_lines
from support.models import evaluate
from support.programs import run, succeeded
from support.structures import ELEMENTS, slab, thin, triclinic
from torchmlip import MLIPError
from torchmlip.deployment.importers.mace import read_mace

PEER = Path(os.environ.get("TORCHMLIP_PEER", Path.home() / ".cache/torchmlip/mace"))
MODELS = [
    *((name, "Default") for name in ("trained", "scalars", "degree_two", "plain_twice")),
    *((name, "Default") for name in ("late_cutoff", "one_layer", "four_layers", "gated_with_jump")),
    ("gated_by_e3nn", "Default"),
    ("gated", "scan"),
    ("foundation", "pbe"),
    ("foundation", "scan"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if not (PEER / "bin/mace_run_train").exists():
        pytest.skip(f"mace-torch is not installed in {PEER}; run 'make peer'")
    folder, frames = tmp_path_factory.mktemp("mace"), [triclinic(), thin(), slab(), triclinic(1)]
    for atoms in frames:
        atoms.info["REF_energy"] = -5.0 * len(atoms)
        atoms.arrays["REF_forces"] = np.sin(atoms.positions)
    ase.io.write(folder / "frames.xyz", frames)
    script = Path(__file__).with_name("make_mace_models.py")
    succeeded(run(PEER / "bin/python", script, folder / "frames.xyz", folder, timeout=1200))
    return folder


def assert_agrees(predict, folder, name, head, tolerance):
    """Each quantity, relative to its largest component."""
    recorded = json.loads((folder / "predictions.json").read_text())[name][head]
    for atoms, expected in zip(ase.io.read(folder / "frames.xyz", ":"), recorded, strict=True):
        found = predict(atoms)
        for key in ["energy", "forces"] + ["stress"] * bool(atoms.pbc.all()):
            limit = tolerance * np.abs(expected[key]).max()
            np.testing.assert_allclose(found[key], expected[key], rtol=0, atol=limit)


@pytest.mark.parametrize(("name", "head"), MODELS)
def test_before_freezing(folder, name, head):
    potential = read_mace(folder / f"{name}.model", head=head).potential()

    def predict(atoms):
        energies, forces, stresses = evaluate(potential, atoms)
        return {"energy": energies[0], "forces": forces, "stress": stresses[0]}

    assert_agrees(predict, folder, name, head, 1e-9)


@pytest.mark.parametrize(("name", "head"), MODELS)
def test_after_freezing(folder, tmp_path, name, head):
    source, path = folder / f"{name}.model", tmp_path / "model.pt"
    metadata = torchmlip.import_mace(source, path, elements=["O", "H", "C"], head=head)
    assert (metadata["dtype"], metadata["architecture"]) == ("float64", "mace")
    assert metadata["plan"] is not None
    assert_agrees(torchmlip.load(path).predict, folder, name, head, 1e-5)


def test_the_command_cuts_down_89_elements_for_lammps(folder, tmp_path):
    model = tmp_path / "model.pt"
    options = ["--elements", *ELEMENTS, "--head", "scan", "--dtype", "float64"]
    source = folder / "single_precision.model"
    process = succeeded(run("mlip-deploy", "import-mace", source, "-o", model, *options))
    assert process.stdout == f"Wrote {model} (mace, float64, H C O)\n"
    loaded = torchmlip.load(model)
    assert_agrees(loaded.predict, folder, "foundation", "scan", 1e-5)
    (found,) = lammps_results(tmp_path, [(triclinic(), ELEMENTS, pair_lines(model, ELEMENTS))], 2)
    assert_same_results(found, {"forces": loaded.predict(triclinic())["forces"]})


def test_the_safeguard_keeps_the_models_own_repulsion(folder, tmp_path):
    source, choices = folder / "foundation.model", {"elements": ELEMENTS, "head": "pbe"}
    torchmlip.import_mace(source, tmp_path / "safe.pt", safeguard=True, **choices)
    safe, bare = torchmlip.load(tmp_path / "safe.pt"), read_mace(source, **choices).potential()
    # The onset of C-O is 0.88 Å, and the model's own repulsion reaches 1.42 Å.
    dimers = [Atoms("CO", [[0, 0, 0], [0, 0, length]]) for length in (1.0, 0.5)]
    outside, within = (
        np.array([x["energy"] for x in safe.predict(dimers)]) - evaluate(bare, *dimers)[0]
    )
    assert abs(outside) < 1e-6 < 1 < abs(within)


def test_an_imported_model_is_fine_tuned(folder, tmp_path):
    start = tmp_path / "start.pt"
    torchmlip.import_mace(folder / "foundation.model", start, elements=ELEMENTS, head="pbe")

    def errors(epochs):
        config = {
            "data": {"train": folder / "frames.xyz", "valid": 0},
            "training": {"start_from": start, "epochs": epochs, "learning_rate": 0.02},
            "output": tmp_path / str(epochs),
        }
        return torchmlip.train(config).metrics["train"]["force_rmse"]

    assert errors(60) < 0.5 * errors(0)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("biased_readout", "NonLinearBiasReadoutBlock"),
        ("gaussian", "GaussianBasis"),
        ("soft", "SoftTransform"),
        ("attention", "RealAgnosticAttResidualInteractionBlock"),
        ("tanh", "activation function tanh"),
        ("pseudo_vectors", r"hidden_irreps 8x0e\+8x1o\+8x1e"),
        ("last_readout", "use_last_readout_only"),
        ("trained_compiled", "is compiled TorchScript"),
        ("foundation", "several heads. Choose one with --head: pbe, scan"),
    ],
)
def test_the_rest_is_refused_by_name(folder, name, message):
    with pytest.raises(MLIPError, match=message):
        read_mace(folder / f"{name}.model")


def test_an_unknown_head_or_element_is_refused(folder):
    with pytest.raises(MLIPError, match="no head 'lda'"):
        read_mace(folder / "foundation.model", head="lda")
    with pytest.raises(MLIPError, match="does not know Si"):
        read_mace(folder / "scalars.model", ["H", "Si"])
