import math
from collections import namedtuple

import numpy as np
import pytest
import torch
import torchmlip
from ase import Atoms
from ase.build import bulk, molecule
from support.engines import (
    ase_results,
    assert_same_results,
    lammps_input,
    lammps_results,
    pair_lines,
    run_lammps,
    topology_of,
)
from support.models import STATISTICS, batch_of, evaluate, randomised
from support.structures import ELEMENTS, corner, ethanol, triclinic
from torch.testing import assert_close
from torchmlip import MLIPError
from torchmlip.ase import MLIPCalculator
from torchmlip.deployment.build import export
from torchmlip.models.mabnet.attention import Attention
from torchmlip.models.mabnet.neighborhoods import Chosen, LocalNeighborhoods, edge_slots, listed
from torchmlip.models.potential import Potential
from torchmlip.models.registry import resolve_options

UNSHIFTED = STATISTICS.model_copy(update={"reference_energies": [0.0] * 3})


def mabnet(**values):
    return {"architecture": "mabnet", **values}


@pytest.mark.parametrize(("order", "count"), [(4, 12_856_866), (3, 9_264_786)])
def test_parameter_counts(order, count):
    options = resolve_options(mabnet(preset="paper", body_order=order, idle_weights=True))
    assert Potential(options, STATISTICS).parameter_count() == count


Weighted = namedtuple("Weighted", "rows weights")  # [owned, places, channels] and [owned, places]


def attend(module, x, partners, keys):
    def places(bag):
        return torch.arange(bag.weights.numel()).view_as(bag.weights)

    chosen = listed(places(partners), partners.weights, False)
    rows, table = partners.rows.flatten(0, 1)[chosen.neighbors], keys.rows.flatten(0, 1)
    return module(x, rows, chosen, table, Chosen(places(keys), keys.weights))


def with_keys_and_values(module, options, x, partners, keys):
    """The attention as the paper writes it."""

    def by_head(values):
        return values.unflatten(-1, (options.heads, -1))

    products = partners.rows[:, :, None] * keys.rows[:, None]  # [i, j, key, channels]
    queries = by_head(module.query(x[:, None] * partners.rows))[:, :, None]
    anchored = products if options.anchor == "j" else (x[:, None] * keys.rows)[:, None]
    biases, gates = module.bias_and_gate(anchored).chunk(2, -1)
    logits = (queries * by_head(module.key(products))).sum(-1) / math.sqrt(
        queries.size(-1)
    ) + biases
    if options.logit_cap:
        logits = options.logit_cap * torch.tanh(logits / options.logit_cap)
    shares = logits.exp() * keys.weights[:, None, :, None]
    shares = shares / shares.sum(2, keepdim=True) * gates.sigmoid()
    outputs = module.norm((shares[..., None] * by_head(module.value(products))).sum(2).flatten(2))
    total = (outputs * partners.weights[..., None]).sum(1)
    return total / partners.weights.sum(1, keepdim=True) if options.pool == "mean" else total


@pytest.mark.parametrize(
    "values", [{}, {"anchor": "j", "pool": "sum"}, {"logit_cap": None}], ids=str
)
def test_attention_equals_the_form_with_keys_and_values(values):
    torch.manual_seed(0)
    options = resolve_options(mabnet(channels=12, heads=3, **values))
    module = Attention(options).requires_grad_(False)
    for weight in module.parameters():
        weight += 0.2 * torch.randn_like(weight)
    x = torch.randn(4, 12).double()
    partners, keys = (
        Weighted(torch.randn(4, n, 12).double(), torch.rand(4, n).double()) for n in (5, 7)
    )
    keys.weights[:, 3] = partners.weights[:, 1] = 0
    expected = with_keys_and_values(module, options, x, partners, keys)
    keys.rows[:, 3] = 1e4  # an unused place may hold anything
    assert_close(attend(module, x, partners, keys), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("preset", ["small", "medium"])
def test_a_key_that_has_almost_faded_counts_little_however_large_the_logits(preset):
    def change(**values):
        torch.manual_seed(0)
        module = Attention(resolve_options(mabnet(preset=preset, channels=12, **values)))
        x, rows = 30 * torch.randn(8, 12).double(), torch.randn(8, 3, 12).double()
        partners, *keys = (
            Weighted(rows, torch.tensor([[1, 1, last]] * 8).double()) for last in (1, 0, 1e-5)
        )
        return (
            (attend(module, x, partners, keys[0]) - attend(module, x, partners, keys[1]))
            .abs()
            .max()
        )

    assert change() < 0.01 < 0.3 < change(logit_cap=None)


def values_in(potential, vectors, graph):
    """What each layer's attention gives."""
    found = []
    for layer in potential.network.layers:
        layer.value.register_forward_hook(lambda _, inputs, value: found.append(value))
    potential.network(vectors, graph)
    return found


@pytest.mark.parametrize(("values", "sees"), [({}, True), ({"layers": 2}, False)])
def test_the_attention_of_the_smallest_preset_sees_directions(values, sees):
    trained = randomised(mabnet(**values))
    graph, vectors, *_ = batch_of(trained.potential(), [ethanol()])
    directions = torch.nn.functional.normalize(torch.randn_like(vectors), dim=1)
    scrambled = directions * vectors.norm(dim=1, keepdim=True)
    first, second = (values_in(trained.potential(), x, graph)[-1] for x in (vectors, scrambled))
    change = (first - second).abs().max()
    assert change > 1e-2 if sees else change < 1e-12


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_values_start_at_one_size_at_every_body_order(order):
    torch.manual_seed(0)
    potential = Potential(resolve_options(mabnet(body_order=order)), STATISTICS)
    graph, vectors, *_ = batch_of(potential, [ethanol()])
    assert all(0.6 < x.square().mean().sqrt() < 1.3 for x in values_in(potential, vectors, graph))


@pytest.mark.parametrize("anchor", ["i", "j"])
def test_local_equals_dense_when_all_weights_are_one(anchor):
    def one_null_key(module, inputs, found):  # ethanol's 16 directed bonds leave no slot empty
        found.bonds.weights[:, 0] = 1

    shared = mabnet(channels=8, layers=3, anchor=anchor, cutoff=6.0, attention_cutoff=None)
    shared["fuse_init"] = "torch"
    dense = randomised({**shared, "attention": "dense", "edge_budget": 16}, UNSHIFTED).potential()
    dense.network.neighborhoods.register_forward_hook(one_null_key)
    local = randomised({**shared, "bond_radii": [1.6, 1.6 + 1e-9]}, UNSHIFTED).potential()
    local.load_state_dict(dense.state_dict())
    expected, soft = evaluate(dense, ethanol()), evaluate(local, ethanol())
    local.network.neighborhoods.fading.forward = lambda shares: (shares < 1).double()
    assert_close(evaluate(local, ethanol()), expected, rtol=0, atol=1e-11)
    assert abs(soft[0] - expected[0]) > 1e-3


@pytest.mark.parametrize(
    ("budget", "bonds", "empty"), [(None, 16, 16), ("1.5N", 12, 0), ("3N", 16, 10), (7, 6, 0)]
)
def test_the_dense_form_keeps_the_shortest_bonds(budget, bonds, empty):
    potential = randomised(mabnet(channels=4, attention="dense", edge_budget=budget)).potential()
    graph, vectors, *_ = batch_of(potential, [Atoms("H"), ethanol(), molecule("C6H6")])
    slots = edge_slots(vectors, graph, 4.0)
    atoms, _, (index, weights) = potential.network.neighborhoods(slots, graph)
    assert atoms.rows[4][atoms.weights[4] > 0].tolist() == list(range(1, 10))
    assert weights[4, 0] == empty
    own = vectors[graph.structures[graph.centers] == 1].norm(dim=1)
    assert_close(slots.lengths.flatten()[index[4, 1:][weights[4, 1:] > 0]], own.sort()[0][:bonds])


def test_the_dense_form_ignores_the_batch_and_the_atoms_order():
    potential = randomised(mabnet(channels=6, attention="dense", edge_budget="1.5N")).potential()
    energies = evaluate(potential, ethanol(), molecule("C6H6"), Atoms("O"), ethanol()[::-1])[0]
    np.testing.assert_allclose(energies[[0, 3]], evaluate(potential, ethanol())[0][0], rtol=1e-14)
    assert np.isfinite(energies).all()


@pytest.mark.parametrize(
    ("atoms", "bonds"),
    [
        (bulk("Si"), 4),
        (bulk("Cu"), 12),
        (molecule("SiCl4"), 4),
        (molecule("SO2"), 2),
        (molecule("CH4"), 4),
    ],
    ids=lambda value: str(getattr(value, "symbols", value)),
)
def test_bonds_suit_the_elements(atoms, bonds):
    elements = sorted(set(atoms.symbols))
    statistics = STATISTICS.model_copy(update={"elements": elements})
    options = resolve_options(mabnet(channels=2))
    graph, vectors, *_ = batch_of(Potential(options, statistics), [atoms])
    weights = LocalNeighborhoods(options, elements).bond_weights(
        edge_slots(vectors, graph, 5.0), graph
    )
    assert weights[0][weights[0] > 0].tolist() == [1.0] * bonds


@pytest.mark.parametrize("radius", [1.1 * 1.42, 1.1 * 1.42 + 0.5, 1.1 * 1.42 + 1.0])
def test_continuity_at_the_bond_and_attention_radii(radius):
    potential = randomised(mabnet(channels=6, fuse_init="torch"), UNSHIFTED).potential()
    sides = [Atoms("HCO", [[-0.7, 0.8, 0], [0, 0, 0], [radius + d, 0, 0]]) for d in (-1e-10, 1e-10)]
    energies, forces, _ = evaluate(potential, *sides)
    assert max(np.ptp(energies), np.abs(forces[:3] - forces[3:]).max()) < 1e-8


@pytest.fixture(scope="module")
def dense_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("dense") / "model.pt"
    export(randomised(mabnet(channels=6, attention="dense")), path, "float64", ELEMENTS)
    return path


def test_the_dense_form_runs_an_isolated_molecule_on_one_rank(dense_file, tmp_path):
    atoms = corner()
    atoms.pbc = False
    jobs = [(atoms, ELEMENTS, pair_lines(dense_file, ELEMENTS))]
    assert_same_results(
        lammps_results(tmp_path, jobs)[0], ase_results(MLIPCalculator(dense_file), atoms)
    )
    for structure, ranks in [(atoms, 2), (corner(), 1)]:
        process = run_lammps(tmp_path, lammps_input(structure, dense_file) + "\nrun 0", ranks)
        assert process.returncode != 0
        assert "attention=dense, which is for isolated molecules on one rank" in process.stdout


def test_the_dense_form_refuses_periodic_cells(dense_file, tiny_config):
    with pytest.raises(MLIPError, match="attention=dense is for isolated molecules"):
        torchmlip.load(dense_file).predict(triclinic())
    with pytest.raises(MLIPError, match=r"alloy.xyz.*attention=dense is for isolated"):
        torchmlip.train({**tiny_config, "model": mabnet(attention="dense")})
    topology = topology_of(triclinic())
    from torchmlip.openmm import create_system

    with pytest.raises(MLIPError, match="attention=dense is for isolated molecules"):
        create_system(dense_file, topology)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"edge_budget": "3N"}, "attention=dense"),
        ({"attention": "dense", "edge_budget": "many"}, "such as 3N"),
        ({"heads": 5}, "multiple of heads"),
        ({"bond_radii": [2, 1]}, "two rising lengths"),
    ],
)
def test_options_that_do_not_fit(values, message):
    with pytest.raises(MLIPError, match=message):
        resolve_options(mabnet(**values))
