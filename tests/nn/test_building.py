import copy
import io

import numpy as np
import pytest
import torch
import torchmlip
from ase.build import bulk
from support.graphs import as_data
from support.models import DEFAULT_CASES
from support.structures import ELEMENTS, ethanol, labelled_alloys, triclinic
from torch.nn.functional import mse_loss
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from torchmlip import MLIPError
from torchmlip.nn import build

SMALL = {"channels": 8, "cutoff": 4.0, "l_max": 2}


@pytest.fixture(scope="module")
def module():
    torch.manual_seed(0)
    energies = {"H": -13.6, "C": -1027.123456789, "O": -2038.0}
    return build("pace", [8, 1, 6], reference_energies=energies, **SMALL)


@pytest.mark.parametrize("architecture", DEFAULT_CASES)
def test_a_plain_loop_learns_the_forces(architecture):
    torch.manual_seed(0)
    frames = [as_data(atoms, torch.float32) for atoms in labelled_alloys(8)]
    model = build(architecture, ["Cu", "Au"], channels=16)
    optimizer, losses = torch.optim.Adam(model.parameters(), 0.01), []
    for _ in range(12):
        for batch in DataLoader(frames, batch_size=4):
            results = model(batch)
            losses.append(mse_loss(results.forces, batch.forces))
            optimizer.zero_grad()
            (losses[-1] + 1e-4 * mse_loss(results["energy"], batch.energy)).backward()
            optimizer.step()
    assert losses[-1] < 0.5 * min(losses[1], batch.forces.square().mean())


def test_a_trained_module_is_exported(tmp_path):
    torch.manual_seed(0)
    frames = labelled_alloys(6)
    model = build("mace", ["Au", "Cu"], frames=frames, **SMALL)
    data = as_data(frames[0])
    optimizer, before = torch.optim.Adam(model.parameters(), 0.03), model(data).forces
    mse_loss(before.double(), data.forces).backward()
    optimizer.step()
    metadata = torchmlip.deploy(model, path := tmp_path / "model.pt")
    assert metadata["shortest_distances"].keys() == {"Au-Au", "Au-Cu", "Cu-Cu"}
    found, expected = torchmlip.load(path).predict(frames[0]), model.eval()(data)
    assert (expected.forces - before).abs().max() > 0.01
    np.testing.assert_allclose(found["forces"], expected.forces.detach(), atol=1e-4)
    assert found["energy"] == pytest.approx(expected.energy.item(), abs=1e-4)
    assert torchmlip.nn.load(path)(data).forces.equal(expected.forces)


def test_extrapolation_lasts_only_while_the_weights_are_those_of_the_file(model_file, tmp_path):
    model = torchmlip.nn.load(model_file("leignn"))
    assert model.for_export()[0].ellipsoids is not None
    with torch.no_grad():
        next(model.parameters()).mul_(1.01)
    assert model.for_export()[0].ellipsoids is None
    with pytest.raises(MLIPError, match="the module inside it"):
        torchmlip.deploy(torch.nn.Sequential(model), tmp_path / "model.pt")


def test_a_loss_on_the_descriptors_reaches_the_weights(module):
    found = module(as_data(ethanol())).descriptors.square().sum()
    gradients = torch.autograd.grad(found, list(module.parameters()), allow_unused=True)
    assert sum(x is not None and bool(x.any()) for x in gradients) > len(gradients) / 2


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_forces_need_no_gradient_mode(module, mode):
    expected = module(as_data(triclinic()))
    with mode():
        found = module(as_data(triclinic()))
    torch.testing.assert_close(found.forces, expected.forces, rtol=0, atol=1e-4)
    assert not found.energy.requires_grad


def test_casting_rounds_no_constant(module):
    lone = Data(z=torch.tensor([6]), pos=torch.zeros(1, 3))
    assert module(lone).energy.item() == pytest.approx(-1027.123456789, abs=1e-7)
    exact, atoms = copy.deepcopy(module).double().eval(), ethanol()
    before = exact(as_data(atoms)).energy.item()
    atoms.rotate(50, (1, 2, 3))
    assert exact(as_data(atoms)).energy.item() == pytest.approx(before, abs=1e-10)
    with pytest.raises(MLIPError, match="The kernels have no"):
        exact.half()


def test_it_is_saved_as_any_module(module):
    torch.save(module.state_dict(), file := io.BytesIO())
    state, data = torch.load(io.BytesIO(file.getvalue())), as_data(ethanol())
    energies = dict(zip(ELEMENTS, module.potential.reference_energies.tolist(), strict=True))
    other = build("pace", ELEMENTS, reference_energies=energies, **SMALL)
    assert not other(data).forces.equal(module(data).forces)
    other.load_state_dict(state)
    assert other(data).forces.equal(module(data).forces)
    with pytest.raises(MLIPError, match="other elements, frames, reference energies"):
        build("pace", ELEMENTS, **SMALL).load_state_dict(state)


def test_the_usual_layouts_of_a_cell_agree(module):
    atoms = bulk("C", cubic=True)
    z, pos, cell = map(torch.tensor, (atoms.numbers, atoms.positions, atoms.cell.array))
    expected = module(as_data(atoms)).energy
    for keys in (
        {"z": z, "cell": cell},
        {"z": z, "cell": cell, "pbc": True},
        {"z": z, "cell": cell, "pbc": [True] * 3},
        {"z": z, "cell": cell.numpy(), "pbc": atoms.pbc},
        {"atomic_numbers": z.float(), "cell": cell[None], "pbc": torch.ones(3, dtype=torch.bool)},
    ):
        found = module(Batch.from_data_list([Data(pos=pos, **keys)] * 2)).energy
        torch.testing.assert_close(found, expected.repeat(2), rtol=0, atol=1e-4)
    assert abs(module(Data(z=z, pos=pos, cell=cell, pbc=False)).energy - expected) > 0.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"z": None}, "lacks 'z' or 'pos'"),
        ({"z": torch.tensor([0, 1])}, "must hold atomic numbers"),
        ({"z": torch.tensor([1, 14])}, "does not know Si"),
        ({"pos": torch.zeros(3, 2)}, "three coordinates"),
        ({"pos": torch.zeros(2, 3)}, "same spot"),
        ({"pos": torch.full([2, 3], torch.nan)}, "not a finite"),
        ({"batch": torch.tensor([1, 0])}, "rising from 0"),
        ({"cell": torch.ones(3)}, r"Give \[3, 3\] for each"),
        ({"pbc": True}, "no volume"),
    ],
)
def test_bad_structures(module, changes, message):
    with pytest.raises(MLIPError, match=message):
        module(Data(**{"z": torch.tensor([1, 8]), "pos": torch.eye(3)[:2]} | changes))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"architecture": "pase"}, "Did you mean 'pace'"),
        ({"chanels": 8}, "Did you mean 'model.channels'"),
        ({"elements": "HO"}, "a list of symbols"),
        ({"elements": ["H", "Xx"]}, "a list of symbols"),
        ({"elements": []}, "a list of symbols"),
        ({"dtype": torch.float16}, "float32 or float64"),
        ({"reference_energies": {"H": 0.0}}, "lacks O"),
        ({"frames": labelled_alloys(3)}, "The frames hold Cu, Au, but"),
        ({"frames": [ethanol()]}, "has an energy"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(MLIPError, match=message):
        build(**{"architecture": "pace", "elements": ["H", "O"]} | arguments)


def test_what_has_no_hessian(module):
    with pytest.raises(MLIPError, match="this batch has 2"):
        module.hessian(Batch.from_data_list([as_data(ethanol())] * 2))
    with pytest.raises(MLIPError, match="direct forces"):
        build("leignn", ELEMENTS, forces="direct", channels=4).hessian(as_data(ethanol()))
