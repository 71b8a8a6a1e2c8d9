"""`mlip-deploy import-sevennet` against sevenn itself, on its published models."""

import importlib.util
import json
import os
import sys
import zipfile
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
import torchmlip
from ase import Atoms
from ase.build import bulk
from support.models import evaluate
from support.pages import run_page
from support.programs import REPOSITORY, run, succeeded
from torchmlip import MLIPError
from torchmlip.deployment.importers.sevennet import read_sevennet
from torchmlip.deployment.importers.sevennet_sources import checkpoint_of

PEER = Path(os.environ.get("TORCHMLIP_PEER", Path.home() / ".cache/torchmlip/mace"))
MODELS = [
    ("7net-0", None),
    ("7net-l3i5", None),
    ("7net-mf-0", "PBE"),
    ("7net-mf-0", "R2SCAN"),
    ("small.pth", "middle"),
]


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    """A folder in which sevenn's models are found, and whose package fails if it is imported."""
    if not (PEER / "sevenn/sevenn").exists():
        pytest.skip(f"sevenn is not installed in {PEER}; run 'make peer'")
    package = tmp_path_factory.mktemp("packages") / "sevenn"
    package.mkdir()
    (package / "__init__.py").write_text("raise RuntimeError('sevenn was imported')")
    (package / "pretrained_potentials").symlink_to(PEER / "sevenn/sevenn/pretrained_potentials")
    return package.parent


@pytest.fixture(autouse=True)
def with_sevenn(packages, monkeypatch):
    monkeypatch.syspath_prepend(packages)
    monkeypatch.setenv("PYTHONPATH", str(packages))


@pytest.fixture(scope="module")
def folder(packages, real_data, tmp_path_factory):
    folder, frames = tmp_path_factory.mktemp("sevennet"), []
    for name in ("mptrj-random-1k.xyz", "mpf-TP.xyz"):
        crystals = ase.io.read(real_data / "many-elements" / name, ":300:15")
        frames += [atoms.copy() for atoms in crystals if len(atoms) <= 12][:3]
    ase.io.write(folder / "frames.xyz", frames)
    script = Path(__file__).with_name("make_sevennet_results.py")
    command = [PEER / "bin/python", script, folder / "frames.xyz", folder]
    succeeded(run(*command, env={"PYTHONPATH": str(PEER / "sevenn")}, timeout=600))
    return folder


@pytest.mark.parametrize(("name", "fidelity"), MODELS)
def test_it_equals_sevenn(folder, monkeypatch, tmp_path, name, fidelity):
    """To the rounding of float32, in which sevenn computes and sums."""
    monkeypatch.chdir(folder)
    frames = ase.io.read("frames.xyz", ":")
    elements = sorted({symbol for atoms in frames for symbol in atoms.symbols})
    metadata = torchmlip.import_sevennet(
        name, tmp_path / "m.pt", elements=elements, fidelity=fidelity
    )
    assert metadata["plan"] is not None
    model = torchmlip.load(tmp_path / "m.pt")
    recorded = json.loads((folder / "predictions.json").read_text())[f"{name} {fidelity}"]
    for atoms, (energy, forces, stress) in zip(frames, recorded, strict=True):
        found = model.predict(atoms)
        assert found["energy"] == pytest.approx(energy, rel=1e-6, abs=2e-6 * len(atoms))
        np.testing.assert_allclose(
            found["forces"], forces, atol=3e-5 * max(1, np.abs(forces).max())
        )
        np.testing.assert_allclose(
            found["stress"], stress, atol=2e-5 * max(0.1, np.abs(stress).max())
        )


@pytest.fixture(scope="module")
def page(packages, real_data, tmp_path_factory):
    """The folder and the output of docs/pretrained.md, run as it stands but for its lengths."""
    pytest.importorskip("lammps")
    folder = tmp_path_factory.mktemp("page")
    ase.io.write(folder / "crystal.cif", bulk("LiF", "rocksalt", 4.07))
    ase.io.write(folder / "frames.xyz", ase.io.read(real_data / "lips/lips.xyz", ":3"))
    crystals = ase.io.read(real_data / "many-elements/mptrj-random-1k.xyz", ":20")
    ase.io.write(folder / "crystals.xyz", crystals)
    text = (REPOSITORY / "docs/pretrained.md").read_text()
    (folder / "page.md").write_text(text.replace("lmp -in in.md", "lmp -in in.md -var steps 20"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(packages))
        return folder, run_page(folder / "page.md", folder, epochs=3)


def test_the_page_leads_from_a_cif_file_to_dynamics(page):
    folder, printed = page
    assert "on 2 procs for 20 steps with 128 atoms" in printed
    dumped = ase.io.read(folder / "in.md.dump", 0, format="lammps-dump-text")
    assert dumped.symbols.formula.count() == {"Li": 64, "F": 64}
    assert "of training.replay that were held back" in printed


@pytest.mark.parametrize("file", ["7net-0.pt", "runs/tuned/model.pt"])
def test_the_file_carries_its_credit_and_licence(page, file):
    metadata = torchmlip.load(page[0] / file).metadata
    assert len(metadata["elements"]) == 89
    assert metadata["source"]["name"] == "SevenNet-0 (11Jul2024)"
    assert "Park" in metadata["source"]["credit"]
    assert metadata["source"]["licence"].startswith("MIT")
    with zipfile.ZipFile(page[0] / file) as archive:
        (name,) = (x for x in archive.namelist() if x.endswith("extra/LICENSE"))
        ours = archive.read(name).decode()
    (theirs,) = (PEER / "sevenn").glob("sevenn-*/licenses/LICENSE")
    assert ours.replace(",", "").split() == theirs.read_text().replace(",", "").split()


def test_the_safeguard_fills_a_hole_and_changes_no_crystal(page):
    safe = torchmlip.load(page[0] / "7net-0.pt")
    bare = read_sevennet(checkpoint_of("7net-0"), ["S"]).potential()
    dimers = [Atoms("S2", [[0, 0, 0], [0, 0, length]]) for length in np.linspace(1.8, 0.3, 31)]
    assert np.diff(evaluate(bare, *dimers)[0]).min() < 0
    assert np.diff([x["energy"] for x in safe.predict(dimers)]).min() > 0
    crystal = bulk("S", "sc", 2.5).repeat(2)
    crystal.rattle(0.1, seed=0)
    np.testing.assert_allclose(
        safe.predict(crystal)["forces"], evaluate(bare, crystal)[1], atol=2e-5
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"is_parity": True}, "is_parity=True"),
        ({"self_connection_type": ["linear", "nequip", "linear"]}, "self_connection_type="),
        ({"readout_as_fcn": True}, "readout_as_fcn=True"),
        ({"use_bias_in_linear": True}, "use_bias_in_linear=True"),
        ({"act_gate": {"e": "tanh"}}, "act_gate=tanh"),
        ({"irreps_manual": ["6x0e", "6x0e+6x1e", "6x0e+3x1e", "6x0e"]}, "irreps_manual="),
        ({"cuequivariance_config": {"use": True}}, "cuEquivariance"),
        ({"channel": 8}, "is damaged"),
    ],
)
def test_other_forms_are_refused_by_name(folder, tmp_path, changes, message):
    stored = torch.load(folder / "small.pth", weights_only=True)
    stored["config"] |= changes
    torch.save(stored, tmp_path / "other.pth")
    with pytest.raises(MLIPError, match=message):
        read_sevennet(tmp_path / "other.pth", fidelity="low")


@pytest.mark.parametrize(
    ("name", "choices", "message"),
    [
        ("7net-mf-0", {}, "several fidelities. Choose one with --fidelity: R2SCAN, PBE"),
        ("SevenNet-MF-0", {"fidelity": "LDA"}, "no fidelity 'LDA'"),
        ("7net-0", {"fidelity": "PBE"}, "only one fidelity"),
        ("7net-0", {"elements": ["Cm"]}, "does not know Cm"),
        ("7net-omat", {}, "7net-omat has a form that"),
        ("7net-l3i6", {}, "Did you mean '7net-l3i5'"),
        ("absent.pth", {}, "does not exist"),
        (str(REPOSITORY / "README.md"), {}, "is no checkpoint of SevenNet"),
        (str(REPOSITORY / "tests/release/format_2/mace/checkpoint.pt"), {}, "is no checkpoint of"),
    ],
)
def test_mistakes_are_explained(tmp_path, name, choices, message):
    with pytest.raises(MLIPError, match=message):
        torchmlip.import_sevennet(name, tmp_path / "model.pt", **choices)


def test_the_model_of_may_2024_is_refused():
    path = Path(str(checkpoint_of("7net-0")).replace("11Jul", "22May"))
    with pytest.raises(MLIPError, match="harmonics that are not normalised"):
        read_sevennet(path)


def test_without_sevenn_a_name_says_what_to_install(packages):
    sys.path.remove(str(packages))
    if importlib.util.find_spec("sevenn"):
        pytest.skip("sevenn is installed beside torchmlip")
    with pytest.raises(MLIPError, match="pip install --no-deps sevenn"):
        checkpoint_of("7net-0")


def test_nothing_in_a_checkpoint_runs(tmp_path):
    class Planted:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"config": Planted(), "model_state_dict": {}}, tmp_path / "planted.pth")
    with pytest.raises(MLIPError, match="mkdir"):
        read_sevennet(tmp_path / "planted.pth")
    assert not (tmp_path / "ran").exists()
