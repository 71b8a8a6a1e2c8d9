"""The engine against the layers in plain torch, on the same tables."""

import functools

import numpy as np
import pytest
import torch
from ase import Atoms
from support.derivatives import assert_all_close, reference_of
from support.models import CASES, STATISTICS, WITH_FLOORS, WITH_HANDOVER, evaluate, randomised
from support.plans import engine_of, evaluate_plan, mixture, planned, statistics_of
from support.structures import ELEMENTS, corner, many, thin, triclinic
from torchmlip.deployment.ellipsoids import Ellipsoids
from torchmlip.deployment.torchscript import structure_tensors

ICTP = {"architecture": "ictp", "channels": 6, "l_max": 2}
WITH_OWN_CORE = WITH_HANDOVER.model_copy(update={"keeps_own_core": True})
MODELS = {
    "pace": ({"channels": 12, "si_bias": True, "l_max": 2}, WITH_HANDOVER),
    "pace-one-copy": (CASES["pace-no_self_interaction"], STATISTICS),
    "pace-scalars": (CASES["pace-one_product"], WITH_FLOORS),
    "mace": ({"architecture": "mace", "channels": 14, "l_max": 2}, WITH_FLOORS),
    "mace-densities": (CASES["mace-foundation"], WITH_HANDOVER),
    "mace-scalars": (CASES["mace-late_envelope"], STATISTICS),
    "mace-gated": (CASES["mace-gated"] | {"distance_transform": "agnesi"}, WITH_OWN_CORE),
    "mace-one-layer": (CASES["mace-gated"] | {"layers": 1, "envelope_on": "basis"}, STATISTICS),
    "nequip-switch": (CASES["nequip-sevennet"], STATISTICS),
    "nequip-pseudo": (CASES["nequip-pseudo_tensors"] | {"l_max": 2}, WITH_HANDOVER),
    "nequip-one-layer": ({"architecture": "nequip", "layers": 1}, STATISTICS),
    "ictp-coupled": (CASES["ictp-sym+lt"], STATISTICS),
    "ictp-one-layer": ({**ICTP, "layers": 1}, WITH_HANDOVER),
    "ictp-four-layers": ({**ICTP, "layers": 4, "hidden_l": 1, "correlation": 2}, STATISTICS),
    "leignn": ({"architecture": "leignn", "channels": 35, "layers": 4}, WITH_HANDOVER),
    "leignn-one-layer": ({"architecture": "leignn", "channels": 16, "layers": 1}, STATISTICS),
    "leignn-vanilla": (CASES["leignn-vanilla"], WITH_FLOORS),
    "leignn-direct": (CASES["leignn-direct"], WITH_FLOORS),
    "leignn-capped": (CASES["leignn-capped"], WITH_HANDOVER),
}
COMPARED = ("energies", "forces", "strain_gradients")


def structures():
    """Enough atoms for recomputation, elements out of order, dense atoms, and a lone atom."""
    dense = triclinic()
    dense.set_cell(0.8 * dense.cell, scale_atoms=True)
    return [many(), thin(), corner(), dense, Atoms("O")]


@functools.cache
def plan_of(name):
    options, statistics = MODELS[name]
    statistics = statistics.model_copy(update={"reference_energies": [0.0, 0.5, 1.0]})
    return planned(randomised(options, statistics), tolerance=1e-4)


@functools.cache
def expected_of(name):
    layers = reference_of(plan_of(name)[2])
    return [layers(*structure_tensors(atoms), True) for atoms in structures()]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", MODELS)
def test_equals_reference(instruction_set, name, dtype):
    plan, arrays, _ = plan_of(name)
    engine = engine_of(plan | {"dtype": dtype}, arrays)
    for atoms, expected in zip(structures(), expected_of(name), strict=True):
        found = evaluate_plan(engine, ELEMENTS, atoms)
        keys = [key for key in COMPARED if key in expected]
        rounded = [torch.tensor(found[key], dtype=getattr(torch, dtype)) for key in keys]
        assert_all_close(rounded, [expected[key] for key in keys])
        contact = found["extent"][0] > 0  # both have the closest pair, perhaps from either end
        shared = [0, 9] * contact + [2, 4, 6]
        np.testing.assert_allclose(np.take(found["extent"], shared), expected["extent"][shared])


@pytest.mark.parametrize(
    "name", ["mace-densities", "ictp-four-layers", "nequip-switch", "leignn", "leignn-direct"]
)
def test_threads_agree_and_repeat(name):
    engine = engine_of(*plan_of(name)[:2])
    for atoms in structures():
        serial, first, second = (evaluate_plan(engine, ELEMENTS, atoms, n) for n in (1, 2, 2))
        for key in (*COMPARED, "descriptors", "extrapolation"):
            np.testing.assert_array_equal(first[key], second[key])
            assert_all_close([torch.tensor(first[key])], [torch.tensor(serial[key])])


@pytest.mark.parametrize("name", ["pace", "mace-densities", "ictp-four-layers", "nequip-switch"])
def test_a_very_large_system_equals_its_cell(name):
    """There the first layer runs twice, and each thread touches only a part of the gradients."""
    engine, cell = engine_of(*plan_of(name)[:2]), many()
    large, small = (evaluate_plan(engine, ELEMENTS, x, 2) for x in (cell.repeat((80, 3, 3)), cell))
    for key in (*COMPARED, "descriptors"):
        copies = large[key].reshape(-1, *small[key].shape)
        assert np.abs(copies - small[key]).max() < 1e-9 * np.abs(small[key]).max()


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-12), ("float32", 1e-5)])
@pytest.mark.parametrize("name", ["pace", "nequip-pseudo", "leignn"])
def test_extrapolation_is_the_whitened_length(instruction_set, name, dtype, tolerance):
    plan, arrays, _ = plan_of(name)
    engine, ellipsoids = engine_of(plan | {"dtype": dtype}, arrays), Ellipsoids.among(arrays)
    for atoms in structures():
        found = evaluate_plan(engine, ELEMENTS, atoms)
        expected = np.linalg.norm(ellipsoids.whitened(found["descriptors"], atoms.numbers), axis=1)
        np.testing.assert_allclose(found["extrapolation"], expected, rtol=tolerance)


@pytest.mark.parametrize("name", ["pace", "leignn", "leignn-capped"])
def test_nothing_is_left_over_from_another_call(name):
    engine = engine_of(*plan_of(name)[:2])
    before = evaluate_plan(engine, ELEMENTS, thin())
    overlapping = structures()[0]
    overlapping.positions[::2] = overlapping.positions[1::2]  # fills the shared memory with NaN
    for other in (engine, engine_of(*plan_of("mace")[:2])):
        assert np.isnan(evaluate_plan(other, ELEMENTS, overlapping)["forces"]).any()
    after = evaluate_plan(engine, ELEMENTS, thin())
    for key in COMPARED:
        np.testing.assert_array_equal(after[key], before[key])


@pytest.mark.parametrize("name", ["pace", "leignn", "leignn-direct"])
def test_no_atoms(name):
    assert evaluate_plan(engine_of(*plan_of(name)[:2]), ELEMENTS, Atoms())["forces"].shape == (0, 3)


@pytest.mark.parametrize("size", [-1e4, -90.0, 30.0, 800.0, torch.nan])
def test_activations_hold_far_from_zero(instruction_set, size):
    model = randomised(MODELS["leignn-one-layer"][0])
    for name in ("first", "second"):
        model.weights[f"network.body.layers.0.update.on_scalars.{name}.bias"][::3] = size
    plan, arrays, layers = planned(model, tolerance=1e-4)
    expected = layers(*structure_tensors(thin()))
    for dtype, tolerance in (("float64", 1e-11), ("float32", 1e-4)):
        found = evaluate_plan(engine_of(plan | {"dtype": dtype}, arrays), ELEMENTS, thin())
        for key in ("energies", "forces"):
            scale = max(float(expected[key].nan_to_num().abs().max()), 1.0)
            np.testing.assert_allclose(found[key], expected[key], rtol=0, atol=tolerance * scale)


def assert_equals_trained(engine, trained, atoms, tolerance):
    energy, forces, _ = evaluate(trained.potential(), atoms)
    found = evaluate_plan(engine, trained.statistics.elements, atoms)
    allowed = tolerance * np.abs(forces).max()
    np.testing.assert_allclose(found["forces"], forces, rtol=0, atol=allowed)
    np.testing.assert_allclose(found["energies"].sum(), energy, rtol=0, atol=allowed)
    return found["forces"]


@pytest.mark.parametrize(
    ("options", "forms"),
    [({}, 3), ({"si_bias": True}, 2), ({"architecture": "mace"}, 2)],
    ids=["pace", "a bias cannot be folded", "a square matrix always is"],
)
def test_every_form_of_a_first_layer_computes_the_trained_model(options, forms):
    """A low tolerance rules out compression, and few neighbours favour folding."""
    trained = randomised({"channels": 64, "l_max": 1, "n_radial": 2, **options})
    plan, arrays, _ = planned(trained, tolerance=1e-7)
    step = next(step for step in plan["steps"] if step["type"] == "first_layer")
    forces = set()
    for neighbors, tolerance in ((1e3, 1e-20), (0.0, 1e-20), (1e3, 1e-7)):
        step |= {"neighbors": neighbors, "tolerance": tolerance}
        forces.add(assert_equals_trained(engine_of(plan, arrays), trained, thin(), 1e-4).tobytes())
    assert len(forces) == forms  # their rounding tells the forms apart


@pytest.mark.parametrize(
    "options",
    [
        {"channels": 20, "l_max": 2},
        {"channels": 7, "booster": "none", "si_bias": True, "l_max": 2},
        {"channels": 8, "booster": "one_product", "l_max": 2},
        CASES["mace-foundation"] | {"hidden_l": 1},
        CASES["ictp-three_layers"],
        CASES["leignn-capped"],
        CASES["mace-gated"] | {"layers": 2},
    ],
    ids=["pace", "no_booster", "one_product", "mace", "ictp", "leignn", "mace-gated"],
)
def test_any_choice_of_many_elements(instruction_set, options):
    """For all 30, PACE forms its weights edge by edge; for a few it has tables."""
    trained = randomised(options, statistics_of(30))
    elements, (plan, arrays, _) = trained.statistics.elements, planned(trained, tolerance=1e-7)
    for dtype, tolerance in (("float64", 3e-5), ("float32", 2e-4)):
        engine = engine_of(plan | {"dtype": dtype}, arrays)
        first = assert_equals_trained(engine, trained, mixture(["Si"]), tolerance)
        for chosen in (elements, ["Zn", "H"], ["C", "O", "Ti"], ["He"], ["Ne"]):
            assert_equals_trained(engine, trained, mixture(chosen), tolerance)
        again = evaluate_plan(engine, elements, mixture(["Si"]))["forces"]
        np.testing.assert_array_equal(again, first)
