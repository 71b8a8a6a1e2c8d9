import math

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, molecule
from scipy.special import spherical_jn
from support.models import CASES, STATISTICS, batch_of, evaluate, randomised
from support.structures import ethanol, thin, triclinic
from torch.testing import assert_close
from torchmlip import MLIPError
from torchmlip.models.gemnet.bases import SphericalBessel, bessel_roots
from torchmlip.models.gemnet.lists import use_lists_
from torchmlip.models.gemnet.pieces import Scale, standardised, variance
from torchmlip.models.potential import Potential
from torchmlip.models.registry import resolve_options
from torchmlip.training.config import resolve_config
from torchmlip.training.dataset import load_dataset
from torchmlip.training.trainer import Trainer

UNSHIFTED = STATISTICS.model_copy(update={"reference_energies": [0.0] * 3})


def gemnet(**values):
    return {"architecture": "gemnet", **values}


def small_q(**values):
    return randomised(gemnet(variant="Q", channels=6, l_max=6, layers=1, **values), UNSHIFTED)


@pytest.mark.parametrize(
    ("values", "count"),
    [
        ({"variant": "T"}, 1_892_294),
        ({"variant": "dT"}, 2_302_534),
        ({"dihedral": "reference"}, 2_158_470),
        ({"variant": "dQ", "dihedral": "reference"}, 2_568_710),
        ({}, 2_154_438),
        ({"variant": "dQ"}, 2_564_678),
        ({"variant": "T", "width": 64}, 483_782),
    ],
)
def test_parameter_counts(values, count):
    options = resolve_options(gemnet(preset="paper", **values))
    assert Potential(options, STATISTICS).parameter_count() == count


def test_presets_and_shorthands():
    config = resolve_config({"data": {"train": "x"}, "model": gemnet(preset="oc20")})
    model = config.model
    assert (model.radial, model.n_radial, model.reach, model.conservative) == (
        "gaussian",
        128,
        6,
        False,
    )
    assert config.training.loss == "norm"
    assert resolve_config(config.as_dict()) == config
    for values, message in [
        ({"variant": "T", "quadruplets": True}, "variant=T means quadruplets=False"),
        ({"triplets": False}, "needs quadruplets"),
        ({"coupled": True}, "direct_forces=true only"),
    ]:
        with pytest.raises(MLIPError, match=message):
            resolve_options(gemnet(**values))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 2e-5)])
@pytest.mark.parametrize("count", [6, 32])
def test_spherical_bessel_functions_hold_at_all_lengths(dtype, tolerance, count):
    roots, degrees = bessel_roots(7, count), np.arange(7)[:, None]
    assert roots[6, 0] == pytest.approx(10.512835)
    lengths = torch.linspace(0, 10, 300, dtype=dtype)
    exact = spherical_jn(degrees, roots * lengths.double().numpy()[:, None, None] / 10)
    exact *= math.sqrt(2 / 10**3) / np.abs(spherical_jn(degrees + 1, roots))
    found = SphericalBessel(7, count, 10.0).to(dtype)(lengths)
    np.testing.assert_allclose(found, exact, rtol=0, atol=tolerance * np.abs(exact).max())


def test_weights_start_standardised():
    matrix = standardised(40, 7)
    assert_close(matrix.mean(0), torch.zeros(7).double())
    assert_close(matrix.var(0), torch.full([7], 1 / 40).double())


def written_out(network, vectors, graph):
    """GemNet-T's equations, with a matrix over all pairs of edges and none of its own layers."""
    centers, neighbors, root = graph.centers, graph.neighbors, math.sqrt(2)
    lengths = vectors.norm(dim=1)
    units = vectors / lengths[:, None]
    is_triplet = (centers[:, None] == centers) & ~torch.eye(len(centers), dtype=torch.bool)
    is_reverse = (neighbors[:, None] == centers) & (torch.cdist(vectors, -vectors) < 1e-5)
    shared = network.geometry
    g, by_degree = shared.basis(lengths), shared.by_degree(lengths)
    rho = torch.einsum("eln,lnj->elj", by_degree, shared.triplets.on_functions.weight)
    y = torch.stack(
        [
            math.sqrt((2 * n + 1) / (4 * math.pi))
            * torch.special.legendre_polynomial_p(units @ units.T, n)
            for n in range(rho.size(1))
        ]
    )

    def dense(layer, x):
        return torch.nn.functional.silu(x @ layer.linear.weight) / 0.6

    def residual(layer, x):
        return (x + dense(layer.second, dense(layer.first, x))) / root

    def atom_sum(layer, m, basis):
        sums = m.new_zeros(len(graph.species), m.size(1))
        sums = sums.index_add(0, centers, m * (g @ basis.weight @ layer.filter.weight))
        first, second, third = layer.stack
        return residual(third, residual(second, dense(first, layer.scale.factor * sums)))

    h = network.elements(graph.species)
    m = dense(network.embedding, torch.cat([h[neighbors], h[centers], g], 1))
    states = [m]
    for block in network.blocks:
        down, up, update = block.triplets.down, block.triplets.up, block.atom_update
        radial = g @ shared.triplets.on_edges.weight @ down.filter.weight
        t = dense(down.down, down.scale.factor * dense(down.dense, m) * radial)
        bilinear = up.mixing.weight.unflatten(0, (rho.size(2), -1))
        x = up.scale.factor * torch.einsum(
            "elj,eli,jio->eo", rho, (y * is_triplet @ t).transpose(0, 1), bilinear
        )
        both = (dense(up.own, x) + dense(up.reverse, is_reverse.double() @ x)) / root
        v = (dense(block.direct, m) + both) / root
        m = residual(block.after_skip, (m + residual(block.before_skip, v)) / root)
        h = (h + atom_sum(update.sum, m, network.atom_basis)) / root
        joined = dense(update.embedding, torch.cat([h[neighbors], h[centers], m], 1))
        m = (m + residual(update.residual, joined)) / root
        states.append(m)
    heads = zip([network.first_head, *network.heads], states, strict=True)
    return sum(atom_sum(head.sum, m, network.head_basis) @ head.energy.weight for head, m in heads)


@pytest.mark.parametrize("make", [ethanol, thin])
def test_gemnet_t_equals_its_equations(make):
    potential = randomised(gemnet(channels=8)).potential()
    graph, vectors, *_ = batch_of(potential, [make()])
    expected = written_out(potential.network, vectors, graph)[:, 0]
    assert_close(potential.network(vectors, graph).energies, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("case", ["gemnet", "gemnet-Q", "gemnet-dQ"])
def test_the_model_equals_its_form_with_lists(case):
    potential = randomised(CASES[case], UNSHIFTED).potential()
    expected = evaluate(potential, ethanol(), thin())
    use_lists_(potential)
    assert_close(evaluate(potential, ethanol(), thin()), expected, rtol=0, atol=1e-10)


def steps_across(model, atoms, index, direction):
    """The jumps in energy and force as one atom passes through its place, and around it."""
    moved = [atoms.copy() for _ in range(3)]
    steps = [direction, -direction, np.cross(direction, [0.0, 0.6, 0.8])]
    for structure, step in zip(moved, steps, strict=True):
        structure.positions[index] += 1e-6 * step
    energies, forces, _ = evaluate(model.potential(), atoms, *moved)
    forces = forces.reshape(4, -1)
    assert np.isfinite(forces).all()
    return np.ptp(energies), np.abs(forces - forces[0]).max()


SYMMETRIC = {
    "benzene": (lambda: molecule("C6H6"), [0.0, 0, 1]),
    "carbon dioxide": (lambda: molecule("CO2") + Atoms("H", [[1.3, 0.7, 0.4]]), [1.0, 0, 0]),
    "crystal": (lambda: bulk("C"), [1.0, 0, 0]),
}


@pytest.mark.parametrize("eps", [1.0, 0.5])
@pytest.mark.parametrize("name", SYMMETRIC)
def test_smooth_through_planes_and_lines(name, eps):
    make, direction = SYMMETRIC[name]
    assert max(steps_across(small_q(dihedral_eps=eps), make(), 0, np.array(direction))) < 1e-3


def test_the_papers_dihedral_is_not_smooth_and_says_so():
    model = small_q(dihedral="reference")
    (benzene, normal), (linear, across) = SYMMETRIC["benzene"], SYMMETRIC["carbon dioxide"]
    assert steps_across(model, benzene(), 0, np.array(normal))[1] > 1e-2
    assert steps_across(model, linear(), 0, np.array(across))[1] > 1
    assert "plane" in model.options.hazards()[0]


def test_rms_norm_jumps_at_the_cutoff_and_says_so():
    model = randomised(gemnet(channels=6, scaling="rms_norm"), UNSHIFTED)
    energies = evaluate(
        model.potential(), *(Atoms("CO", [[0, 0, 0], [0, 0, r]]) for r in (3.9, 4.1))
    )[0]
    assert abs(energies[0] - energies[1]) > 0.05
    assert "rms_norm" in model.options.hazards()[0]


def test_only_coupled_direct_forces_sum_to_zero():
    for coupled in (False, True):
        potential = randomised(gemnet(channels=6, variant="dT", coupled=coupled)).potential()
        assert (np.abs(evaluate(potential, triclinic())[1].sum(0)).max() < 1e-10) == coupled


@pytest.mark.parametrize(("variant", "count"), [("T", 17), ("dQ", 30)])
def test_fitted_factors_keep_the_variance(variant, count, monkeypatch):
    options = resolve_options(gemnet(variant=variant, channels=8, layers=4, cutoff=3.5))
    potential, ratios = Potential(options, STATISTICS).requires_grad_(False), []
    graph, vectors, *_ = batch_of(potential, [triclinic(), ethanol()])
    potential.network.calibrate_(vectors, graph)

    def noted(scale, x, reference):
        rows, factor = in_parts(scale, x, reference)
        ratios.append(variance(rows * factor) / variance(reference))
        return rows, factor

    in_parts = Scale.in_parts
    monkeypatch.setattr(Scale, "in_parts", noted)
    potential.network(vectors, graph)
    assert ratios == pytest.approx([1.0] * count)


def test_training_fits_the_factors_first_and_then_leaves_them(tiny_config):
    def factors(module):
        return [float(value) for name, value in module.state_dict().items() if "factor" in name]

    config = resolve_config({**tiny_config, "model": gemnet(channels=8, cutoff=4.0)})
    trainer = Trainer(config, load_dataset(config))
    fitted = factors(trainer.potential)
    trainer.train_step()
    assert 1.0 not in fitted
    assert factors(trainer.potential) == factors(trainer.average) == fitted
