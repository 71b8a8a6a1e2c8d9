import pytest
import torch
from support.derivatives import assert_all_close
from support.models import evaluate, randomised
from support.structures import triclinic
from torchmlip.nn import first_layer
from torchmlip.nn.edge_weights import Splines
from torchmlip.nn.first_layer import FirstLayer, cheapest
from torchmlip.nn.freezing import FreezeTarget


@pytest.mark.parametrize("form", [0, 1, 2], ids=["as trained", "compressed", "folded"])
@pytest.mark.parametrize("architecture", ["mace", "pace"])
@pytest.mark.parametrize("species", [[0, 1, 2], [2, 0]])
def test_every_form_computes_the_trained_model(monkeypatch, architecture, form, species):
    forms = first_layer.forms
    monkeypatch.setattr(first_layer, "forms", lambda *arguments: [forms(*arguments)[form]])
    trained = randomised({"architecture": architecture, "channels": 20, "l_max": 2})
    atoms = triclinic() if 1 in species else triclinic()[triclinic().numbers != 6]
    frozen = trained.potential()
    frozen.freeze_(FreezeTarget(1e-8, 0.8, species, 12.0))
    found, expected = (torch.tensor(evaluate(p, atoms)[1]) for p in (frozen, trained.potential()))
    assert_all_close([found.float()], [expected])


def wide_layer(rank, elements):
    torch.manual_seed(0)
    values = torch.randn(1, 100, 4, rank).double() @ torch.randn(rank, 128).double()
    splines = Splines(values, torch.zeros(elements, elements).long())
    layer = FirstLayer(
        splines, torch.randn(elements, 128).double(), torch.randn(1, 4, 128, 128).double()
    )
    return layer, FreezeTarget(1e-9, 0.8, list(range(elements)), 30.0)


def test_few_independent_functions_are_compressed():
    assert cheapest(*wide_layer(20, 1)).splines.values.size(3) == 32


def test_many_are_folded_into_the_tables():
    assert cheapest(*wide_layer(100, 2)).matrices is None


def test_many_elements_share_one_table():
    assert len(cheapest(*wide_layer(20, 30)).splines.values) == 1
