import logging
import math

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from support.models import CASES, STATISTICS, batch_of, evaluate, randomised
from support.structures import ELEMENTS, ethanol, triclinic
from torch.testing import assert_close
from torchmlip.deployment.build import export
from torchmlip.models.leignn.network import LEIGNN
from torchmlip.models.registry import resolve_options
from torchmlip.ops.graph import nearest_edges
from torchmlip.training.config import resolve_config
from torchmlip.training.yaml_files import with_overrides

LEIGNN_CASES = [case for case in CASES if case.startswith("leignn")]


def leignn(**values):
    return {"architecture": "leignn", **values}


@pytest.mark.parametrize(
    ("sizes", "has_node", "published"),
    [
        ((512, 4, 128, 118), True, 18_834_945),
        ((512, 4, 128, 118), False, 10_437_633),
        ((32, 3, 32, 3), True, 63_537),
        ((32, 3, 32, 3), False, 38_545),
    ],
)
@pytest.mark.parametrize("forces", ["direct", "gradient"])
def test_parameter_counts_are_the_authors_less_the_idle_blocks(sizes, has_node, published, forces):
    channels, layers, size, elements = sizes
    values = leignn(channels=channels, layers=layers, n_radial=size, forces=forces)
    statistics = STATISTICS.model_copy(update={"elements": ["H"] * elements})
    with torch.device("meta"):
        network = LEIGNN(resolve_options({**values, "global": has_node}), statistics)
    idle = (channels // 2 + 1 + size + 1) * channels  # the first layer's gate and filter on vectors
    idle += has_node * (5 * channels**2 + 2 * channels)  # the last aggregate, the first W_d
    idle += (forces == "gradient") * (2 * channels**2 + 2 * channels)  # w_f, the last U and q
    assert sum(weight.numel() for weight in network.parameters()) == published - idle


def written_out(body, options, vectors, graph):
    """The model's equations for one structure, edge by edge, with none of its own layers."""
    species, centers, neighbors, count = (
        graph.species,
        graph.centers,
        graph.neighbors,
        options.channels,
    )

    def sigma(x):
        return torch.nn.functional.silu(x) / 0.6

    def two_maps(maps, *inputs):
        return maps.second(sigma(maps.first(torch.cat(inputs, -1))))

    def summed(messages):
        return messages.new_zeros(len(species), *messages.shape[1:]).index_add(0, centers, messages)

    lengths = vectors.norm(dim=1, keepdim=True)
    x, toward_center = lengths / options.cutoff, -vectors / lengths
    gaussians = torch.exp(-(((options.n_radial - 1) * x - torch.arange(options.n_radial)) ** 2) / 2)
    fading = 1 - 21 * x**5 + 35 * x**6 - 15 * x**7
    functions = body.filters.functions
    filters = iter((gaussians @ functions.weight + functions.bias[:, None]) * fading)

    s, v = body.embedding[species], torch.zeros(len(species), 3, count).double()
    g, big_g = body.node, v[0]
    for index, layer in enumerate(body.layers):
        if options.global_node:
            s = s + sigma(two_maps(layer.distribute.on_scalars, s, g.expand_as(s)))
            v = v + layer.distribute.on_vectors(v + big_g) if index else v
        gates = two_maps(layer.gates, s)[neighbors].split(count, 1)
        s = (s + summed(gates[0] * next(filters)) / math.sqrt(3)) / math.sqrt(2)
        messages = (gates[1] * next(filters))[:, None] * toward_center[:, :, None]
        if index:
            messages = messages + (gates[2] * next(filters))[:, None] * v[neighbors]
        v = v + summed(messages) / math.sqrt(3 * count)

        v_v, *u_v = layer.update.on_vectors(v).split(count, 2)
        norms = (v_v.square().sum(1) + options.norm_eps).sqrt()
        p, t, *q = two_maps(layer.update.on_scalars, s, norms).split(count, 1)
        if options.update == "nmu":
            s = s + p / math.sqrt(2) + t.tanh() * s
        else:
            s = s + (p + t * (u_v[0] * v_v).sum(1) / math.sqrt(count)) / math.sqrt(2)
        v = v + q[0][:, None] * u_v[0] if q else v
        if options.global_node and index < options.layers - 1:
            g = g + sigma(two_maps(layer.aggregate.on_scalars, g, s.mean(0)))
            big_g = big_g + layer.aggregate.on_vectors(v.mean(0) + big_g)
    forces = None if options.conservative else body.force_head(v)[:, :, 0]
    return two_maps(body.energy_head, s)[:, 0], forces


@pytest.mark.parametrize("case", LEIGNN_CASES)
def test_it_equals_its_equations(case):
    potential = randomised({**CASES[case], "max_neighbors": None}).potential()
    batch = batch_of(potential, [triclinic()])
    found = potential.network(batch.vectors, batch.graph)
    energies, forces = written_out(potential.network.body, potential.options, *batch[1::-1])
    assert_close(found.energies, energies, rtol=0, atol=1e-12)
    assert_close(
        found.forces, None if forces is None else forces - forces.mean(0), rtol=0, atol=1e-12
    )


@pytest.mark.parametrize("has_node", [True, False])
def test_only_the_global_node_couples_distant_molecules(has_node, tmp_path, caplog):
    model = randomised(leignn(channels=6, **{"global": has_node}))
    far = Atoms("OHH", [[100, 0, 0], [101, 0, 0], [100, 1, 0]])
    alone, together = (evaluate(model.potential(), x)[1][:9] for x in (ethanol(), ethanol() + far))
    assert (np.abs(together - alone).max() > 1e-6) == has_node
    assert np.allclose(together, alone, rtol=0, atol=1e-12) != has_node
    with caplog.at_level(logging.WARNING):
        metadata = export(model, tmp_path / "model.pt", "float32", ELEMENTS)
    assert ("model.global=false" in caplog.text) == has_node
    assert ("non-local" in str(metadata["limits"])) == has_node


def test_the_cap_keeps_the_nearest_neighbours_and_their_ties():
    potential = randomised(leignn(channels=2)).potential()
    batch = batch_of(potential, [triclinic(), Atoms("H"), bulk("C", "fcc", a=3.6)])
    lengths, centers = batch.vectors.norm(dim=1), batch.graph.centers
    kept = nearest_edges(batch.vectors, batch.graph, 5, tie=1e-9)
    for atom in range(len(triclinic())):
        own = lengths[kept][centers[kept] == atom]
        assert_close(own.sort()[0], lengths[centers == atom].sort()[0][:5])
    assert (centers[kept] == centers[-1]).sum() == 12
    assert nearest_edges(batch.vectors, batch.graph, 1000) is None


def test_the_cap_changes_the_energy_and_says_so():
    capped, free = (randomised(leignn(channels=6, max_neighbors=n)) for n in (4, "none"))
    energies = [evaluate(model.potential(), triclinic())[0] for model in (capped, free)]
    assert abs(energies[0] - energies[1]) > 1e-4
    assert "max_neighbors=4" in capped.options.hazards()[0]
    assert free.options.hazards() == []


def test_the_paper_preset_brings_its_loss_unless_told_otherwise():
    def resolved(*overrides):
        values = {"data": {"train": "x"}, "model": leignn(preset="paper")}
        return resolve_config(with_overrides(values, overrides))

    paper = resolved()
    assert (paper.model.forces, paper.model.max_neighbors) == ("direct", 50)
    assert (paper.training.loss, paper.training.energy_per_atom) == ("mae", False)
    changed = resolved("training.loss=mse", "training.learning_rate=0.02", "model.global=off")
    assert (changed.training.loss, changed.training.learning_rate) == ("mse", 0.02)
    assert resolve_config(changed.as_dict()) == changed
    assert changed.as_dict()["model"]["global"] is False
    assert resolved("model.preset=small").training.loss == "norm"
