"""Every architecture as a module of torchmlip.nn."""

import functools

import numpy as np
import pytest
import torch
import torchmlip
from support.graphs import as_data
from support.models import CASES, CONSERVATIVE_CASES, DEFAULT_CASES, WITHOUT_PLAN, trained_model
from support.structures import ELEMENTS, ethanol, slab, thin, triclinic
from torch_geometric.data import Batch
from torchmlip.nn.module import Module

# With the older short-range form, with direct forces, with latent channels and with gates.
MODULE_CASES = [*DEFAULT_CASES, "gemnet-Q", "leignn-direct", "ictp-sym+lt", "mace-gated"]
assert set(MODULE_CASES) <= set(CASES) - {WITHOUT_PLAN}


@functools.cache
def module_of(case):
    return Module(trained_model(case), "float64", ELEMENTS).eval()


@pytest.mark.parametrize("case", MODULE_CASES)
def test_a_batch_gives_the_numbers_of_the_model_file(case, model_file):
    structures = [triclinic(), ethanol(), thin(), slab()]
    module = torchmlip.nn.load(model_file(case))
    found = module(Batch.from_data_list([as_data(atoms) for atoms in structures]))
    expected = torchmlip.load(model_file(case)).predict(structures, descriptors=True)

    def assert_close(values, wanted):
        tolerance = 1e-6 * max(1, np.abs(wanted).max())
        np.testing.assert_allclose(values.detach().numpy(), wanted, rtol=0, atol=tolerance)

    np.testing.assert_allclose(found.energy.tolist(), [x["energy"] for x in expected], atol=1e-5)
    for name in ("forces", "descriptors"):
        assert_close(found[name], np.concatenate([x[name] for x in expected]))
    assert found.descriptors.size(1) == module.descriptor_width
    if case in CONSERVATIVE_CASES:
        assert_close(found.stress, np.array([x.get("stress", np.zeros((3, 3))) for x in expected]))
    else:
        assert found.stress is None


@pytest.mark.parametrize("case", [x for x in MODULE_CASES if x in CONSERVATIVE_CASES])
def test_autograd_follows_the_positions_and_the_cell(case):
    data, strain = as_data(thin()), torch.zeros(3, 3, dtype=torch.float64, requires_grad=True)
    pos = data.pos.requires_grad_()
    data.pos, data.cell = pos + pos @ strain, data.cell + data.cell @ strain
    found = module_of(case)(data)
    by_position, by_strain = torch.autograd.grad(found.energy, [pos, strain])
    torch.testing.assert_close(-by_position, found.forces)
    symmetric = (by_strain + by_strain.T) / 2
    torch.testing.assert_close(symmetric / thin().get_volume(), found.stress[0])


@pytest.mark.parametrize("structure", [ethanol, thin])
@pytest.mark.parametrize("case", [x for x in MODULE_CASES if x in CONSERVATIVE_CASES])
def test_the_hessian_is_the_slope_of_the_forces(case, structure):
    """These structures pass the onsets of the short-range forms."""
    module, data, step = module_of(case), as_data(structure()), 1e-5
    hessian = module.hessian(data)
    move = torch.randn(data.pos.shape, generator=torch.Generator().manual_seed(0)).double()
    ends = [data.clone().update({"pos": data.pos + x * step * move}) for x in (-0.5, 0.5)]
    with torch.no_grad():
        slope = (module(ends[0]).forces - module(ends[1]).forces).flatten() / step
    size = float(hessian.abs().max())
    torch.testing.assert_close(hessian @ move.flatten(), slope, rtol=0, atol=1e-5 * size)
    torch.testing.assert_close(hessian, hessian.T, rtol=0, atol=1e-9 * size)
