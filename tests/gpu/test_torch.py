"""What goes through torch on a GPU: training, and files without a plan."""

import ase.io
import numpy as np
import pytest
import torch
import torchmlip
from support.engines import assert_same_results
from support.models import WITHOUT_PLAN
from support.programs import REPOSITORY
from support.structures import labelled_alloys, thin, triclinic
from support.training import make_trainer
from torchmlip.deployment import torchscript
from torchmlip.deployment.trained import read_trained

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="torch finds no GPU")


def statuses(module):
    """1 for a kernel that has passed its first-use comparison, 0 for one that has failed it."""
    like = torch.zeros(1, dtype=torch.float64, device="cuda")
    names = {child.name for child in module.modules() if hasattr(child, "name")}
    return {torch.ops.torchmlip.kernel_status(name, like) for name in names}


def test_a_file_without_a_plan_checks_the_kernels_and_then_uses_them(model_file):
    gpu, cpu = (torchmlip.load(model_file(WITHOUT_PLAN), device) for device in ("cuda", "cpu"))
    for atoms in (triclinic(), thin()):
        assert_same_results(gpu.predict(atoms), cpu.predict(atoms))
    assert statuses(gpu.module) == {1}


@pytest.mark.parametrize(
    "stored", ["format_1/pace", "format_1/leignn", "format_2/gemnet-q", "format_2/mace-plan"]
)
def test_stored_files(stored):
    path, atoms = REPOSITORY / "tests/release" / stored / "model.pt", labelled_alloys(1)[0]
    gpu, cpu = (torchmlip.load(path, device) for device in ("cuda", "cpu"))
    assert_same_results(gpu.predict(atoms), cpu.predict(atoms), 1e-4)


def test_torchscript_runs_the_engine_on_the_device_that_it_was_loaded_to(model_file):
    device, path = f"cuda:{torch.cuda.device_count() - 1}", model_file("leignn-vanilla+nmu")
    module = torchscript.from_bytes(path.read_bytes(), device)
    found = torchscript.call(module, *torchscript.structure_tensors(triclinic(), device))
    assert str(found["forces"].device) == device
    expected = torchmlip.load(path, "cpu").predict(triclinic())["forces"]
    np.testing.assert_allclose(found["forces"].cpu(), expected, atol=1e-9)


def one_epoch(folder, architecture, device, **training):
    ase.io.write(folder / "few.xyz", labelled_alloys(7))
    training |= {"epochs": 1, "batch_size": 2, "dtype": "float64", "device": device}
    return {
        "data": {"train": folder / "few.xyz", "valid": 0.2},
        "model": {"architecture": architecture, "channels": 8, "cutoff": 3.5},
        "training": training,
        "output": folder / device,
    }


def test_a_whole_training_gives_the_model_of_the_cpu(tmp_path):
    def trained(device):
        torchmlip.train(one_epoch(tmp_path, "pace", device, fit_readout=False))
        return read_trained(tmp_path / device)[0]

    found, expected = trained("cuda"), trained("cpu")
    torch.testing.assert_close(found.weights, expected.weights, rtol=0, atol=1e-7)
    assert statuses(found.potential()) <= {1}


@pytest.mark.parametrize("architecture", ["ictp", "mace", "leignn", "gemnet", "mabnet"])
def test_training_steps_give_the_weights_of_the_cpu(tmp_path, architecture):
    def trained(device):
        config = one_epoch(tmp_path, architecture, device, optimizer="adam", stress_offset=False)
        trainer = make_trainer(config, device=device)
        while not trainer.is_done:
            trainer.train_step()
        trainer.validate()
        assert trainer.potential.precision.device.type == device
        return trainer

    found, expected = trained("cuda"), trained("cpu")
    torch.testing.assert_close(found.best_weights, expected.best_weights, rtol=0, atol=1e-7)
    assert found.best_loss == pytest.approx(expected.best_loss)
    assert statuses(found.potential) <= {1}
