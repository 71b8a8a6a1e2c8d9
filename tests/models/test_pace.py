import math
from collections import Counter

import numpy as np
import pytest
import torch
from ase import Atoms
from e3nn import o3
from support.models import STATISTICS, batch_of, evaluate, randomised
from support.structures import triclinic
from torchmlip.errors import MLIPError
from torchmlip.layers.product import expand, ordered_paths, product_paths
from torchmlip.layers.radial import BesselBasis, ExponentialBernsteinBasis
from torchmlip.models.potential import Potential
from torchmlip.models.registry import resolve_options
from torchmlip.ops.coupling import clebsch_gordan, collinear_factor, components, even_paths
from torchmlip.ops.graph import sum_by_index


@pytest.mark.parametrize(
    ("elements", "options", "count"),
    [
        ("HCO", {"preset": "paper"}, 3_407_392),
        ("HCNO", {"preset": "paper"}, 3_587_104),
        ("HCO", {"preset": "paper", "n_radial": 6, "hidden_l": 3}, 3_725_216),
        ("HCO", {"hidden_l": 2}, 218_400),
        ("HCO", {"hidden_l": 2, "radial": "exp_bernstein"}, 218_401),
    ],
)
def test_parameter_counts(elements, options, count):
    update = {"elements": list(elements), "reference_energies": [0.0] * len(elements)}
    potential = Potential(resolve_options(options), STATISTICS.model_copy(update=update))
    assert potential.parameter_count() == count


@pytest.mark.parametrize(
    ("degree", "paths", "terms"),
    [
        (0, [1, 4, 23], [1, 16, 353]),
        (1, [1, 6, 51], [3, 70, 1371]),
        (2, [1, 7, 65], [5, 129, 2189]),
        (3, [1, 6, 65], [7, 138, 2999]),
    ],
)
def test_paths_and_terms_of_each_order(degree, paths, terms):
    found = list(ordered_paths(3, degree))
    assert Counter(len(path.factor_degrees) for path in found) == dict(enumerate(paths, 1))
    assert Counter(len(factors) for _, factors in expand(found, 3)) == dict(enumerate(terms, 1))


def test_one_copy_folds_into_the_symmetric_polynomial():
    assert len(expand(product_paths(3, 2), 1)) == 887


def test_collinear_factors():
    expected = {(0, 3, 3): 1, (2, 2, 0): math.sqrt(5), (1, 1, 2): 1.09545, (2, 3, 3): 1.15470}
    assert {path: collinear_factor(*path) for path in expected} == pytest.approx(expected, abs=1e-5)


def test_presets():
    small, medium, paper = (
        resolve_options({"preset": name}) for name in ("small", "medium", "paper")
    )
    assert (small.channels, small.hidden_l) == (32, 1)
    assert (small.zbl, medium.zbl, paper.zbl) == (True, True, False)
    assert resolve_options({"preset": "paper", "zbl": True, "channels": 9}).channels == 9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hidden_l": 3, "l_max": 2}, "must not exceed l_max"),
        ({"si_bias": True, "self_interaction": "none"}, "si_bias needs"),
        ({"pair_envelope": False}, "booster=none only"),
    ],
)
def test_options_that_would_be_ignored_are_refused(options, message):
    with pytest.raises(MLIPError, match=message):
        resolve_options(options)


def test_radial_bases_follow_their_formulas():
    r, n = np.linspace(0.3, 4.9, 12)[:, None], np.arange(6)
    x, q = r / 5, np.exp(-0.5 * r)
    bessel = (
        (2 / 5) ** 0.5 * np.sin((n + 1) * np.pi * x) / r * (1 - 21 * x**5 + 35 * x**6 - 15 * x**7)
    )
    bernstein = (
        [math.comb(5, k) for k in n] * q ** (5 - n) * (1 - q) ** n * np.exp(-(x**2) / (1 - x**2))
    )
    for basis, expected in ((BesselBasis, bessel), (ExponentialBernsteinBasis, bernstein)):
        np.testing.assert_allclose(
            basis(6, 5.0)(torch.tensor(r[:, 0])).detach(), expected, atol=1e-13
        )


def test_the_core_is_zbl_close_in_and_gone_at_a_bond_length():
    with_core, without = (
        randomised({"channels": 2, "zbl": on}).potential() for on in (True, False)
    )

    def core(distance):
        dimer = Atoms("CO", [[0, 0, 0], [distance, 0, 0]])
        return evaluate(with_core, dimer)[0][0] - evaluate(without, dimer)[0][0]

    x = 0.1 * (6**0.23 + 8**0.23) / 0.46850
    screening = np.dot(
        [0.1818, 0.5099, 0.2802, 0.02817], np.exp(-x * np.array([3.2, 0.9423, 0.4029, 0.2016]))
    )
    assert core(0.1) == pytest.approx(14.3996 * 6 * 8 / 0.1 * screening, rel=1e-3)
    assert (np.diff([core(distance) for distance in np.linspace(0.1, 1.4, 14)]) < 0).all()
    assert core(1.43) == 0


def tensor_product(left, right, weights, paths):
    """Weighted Clebsch-Gordan products on each edge, summed over the paths into each degree."""
    output = left.new_zeros(len(left), 16, left.size(2))
    for index, (l1, l2, l3) in enumerate(paths):
        factors = (left[:, components(l1)], right[:, components(l2)], weights[:, index])
        product = torch.einsum("ijk,eic,ejc,ec->ekc", clebsch_gordan(l1, l2, l3), *factors)
        output[:, components(l3)] += product / math.sqrt(sum(path[2] == l3 for path in paths))
    return output


def as_in_the_paper(network, options, graph, vectors):
    """The forward pass with explicit edge features and products, and none of our shortcuts."""
    radial, lengths = network.radial.functions, vectors.norm(dim=1)
    basis, species = radial.basis(lengths), graph.species
    harmonics = o3.spherical_harmonics([0, 1, 2, 3], -vectors, True, "component")[:, :, None]
    one_hot = torch.eye(3).double()[species]
    codes = torch.cat([one_hot[graph.neighbors], one_hot[graph.centers]], 1)
    degrees = [degree for degree in range(4) for _ in range(2 * degree + 1)]

    def boost(booster, gate):
        first = gate[:, None] * booster.first(basis)[:, degrees] * harmonics
        if booster.second is None:
            return first
        weights = booster.second.of_length(basis) + booster.second.of_pair(codes)
        second = tensor_product(first, harmonics.expand_as(first), weights, even_paths(3, 3))
        return torch.cat([first, second], 2)

    def linear(x, matrices):
        return torch.einsum("aic,icd->aid", x, matrices[degrees[: x.size(1)]]) / math.sqrt(
            x.size(2)
        )

    def update(layer, messages, previous, skip, output_degree):
        density = sum_by_index(messages, graph.centers, len(species)) / STATISTICS.mean_neighbors
        copies = [density] * 3
        if options.self_interaction == "separate":
            copies = [linear(density, layer.self_interaction.weight[:, k]) for k in range(3)]
        products = density.new_zeros(len(species), (output_degree + 1) ** 2, options.channels)
        for index, path in enumerate(product_paths(3, output_degree)):
            factors = [
                copy[:, components(d)] for copy, d in zip(copies, path.factor_degrees, strict=False)
            ]
            formula = ["io,aic", "ijo,aic,ajc", "ijko,aic,ajc,akc"][len(factors) - 1]
            product = torch.einsum(formula + "->aoc", path.tensor, *factors)
            products[:, components(path.degree)] += (
                layer.product.weight[species, index, None] * product
            )
        hidden = linear(products, layer.mix.weight[:, 0])
        hidden[:, 0] += torch.einsum("ac,acd->ad", previous, skip[species, 0]) / math.sqrt(
            3 * options.channels
        )
        return hidden

    def head(layers, scalars):
        inner = scalars @ layers[0].weight / math.sqrt(options.channels)
        return 1.679 * torch.nn.functional.silu(inner) @ layers[2].weight[:, 0] / 4

    features = boost(radial.booster, radial.gate(codes))
    embedded = one_hot @ network.first_skip.embedding.weight / math.sqrt(3)
    gains, skip = network.radial.gains, network.first_skip.skip.weight
    first = update(network.first, gains[0] * features, embedded, skip, options.hidden_l)
    weights = radial.of_length(basis) + radial.of_pair(codes)
    if options.booster == "none":
        x = lengths[:, None, None] / options.cutoff
        weights = radial.of_length(basis) + radial.of_pair(codes) * (
            1 - 21 * x**5 + 35 * x**6 - 15 * x**7
        )
        features = harmonics.expand_as(features)
    if options.booster == "both":
        ends = torch.cat([first[graph.neighbors, 0], first[graph.centers, 0]], 1)
        features = boost(radial.second_booster, network.second_gate(ends))
    messages = tensor_product(
        first[graph.neighbors], features, weights, even_paths(options.hidden_l, 3)
    )
    second = update(network.second, gains[1] * messages, first[:, 0], network.second_skip.weight, 0)
    return head(network.first_head, first[:, 0]) + head(network.second_head, second[:, 0])


@pytest.mark.parametrize(
    "options",
    [
        {"hidden_l": 2},
        {"booster": "one_product"},
        {"booster": "none"},
        {"booster": "both"},
        {"self_interaction": "none"},
    ],
    ids=str,
)
@torch.no_grad()
def test_equals_the_papers_forward_pass(options):
    potential = randomised({"channels": 6, **options}).potential()
    batch = batch_of(potential, [triclinic()])
    expected = as_in_the_paper(potential.network, potential.options, batch.graph, batch.vectors)
    found = potential.network(batch.vectors, batch.graph).energies
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-12)
