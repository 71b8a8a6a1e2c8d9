"""GemNet and MABNet in the engine, against their trained layers in plain torch."""

import functools

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from support.derivatives import reference_of
from support.models import CASES, STATISTICS, WITH_FLOORS, WITH_HANDOVER, evaluate, randomised
from support.plans import engine_of, evaluate_plan, mixture, planned, statistics_of
from support.structures import ELEMENTS, corner, many, thin, triclinic
from torchmlip.layers.freezing import FreezeTarget

GEMNET, MABNET = {"architecture": "gemnet"}, {"architecture": "mabnet"}
# The presets' sizes have kernels of their own.
MODELS = {
    "gemnet": (GEMNET, WITH_HANDOVER),
    "gemnet-Q": (GEMNET | {"variant": "Q", "int_cutoff": 3.0}, WITH_FLOORS),
    "gemnet-long-hops": (CASES["gemnet-Q"] | {"cutoff": 3.0, "int_cutoff": 4.0}, WITH_FLOORS),
    "gemnet-dQ": (CASES["gemnet-dQ"] | {"cutoff": 3.0}, STATISTICS),
    "gemnet-ablated": (CASES["gemnet-ablated"] | {"cutoff": 3.0, "int_cutoff": 3.0}, STATISTICS),
    "gemnet-wide": (GEMNET | {"channels": 36, "layers": 1, "bias": True}, STATISTICS),
    "mabnet": (MABNET, WITH_HANDOVER),
    "mabnet-two-body": (CASES["mabnet-two_body"], WITH_FLOORS),
    "mabnet-by-partner": (CASES["mabnet-deep"] | {"attention_cutoff": 2.5}, STATISTICS),
    "mabnet-authors": (
        MABNET
        | {"channels": 18, "heads": 3, "layers": 4, "l_max": 1, "rejection": "none"}
        | {"fuse_act": "relu", "idle_weights": True},
        STATISTICS,
    ),
}


def structures():
    return [many(), triclinic(), thin(), corner(), bulk("C", "sc", a=1.9), Atoms("O")]


@functools.cache
def model_of(name):
    options, statistics = MODELS[name]
    return randomised(options, statistics.model_copy(update={"reference_energies": [0, 0.5, 1]}))


@functools.cache
def plan_of(name):
    return planned(model_of(name), tolerance=1e-8)[:2]


@functools.cache
def expected_of(name):
    potential = reference_of(model_of(name).potential())
    return [evaluate(potential, atoms)[:2] for atoms in structures()]


def assert_agree(found, energy, forces, tolerance):
    allowed = tolerance * max(1.0, np.abs(forces).max())
    np.testing.assert_allclose(found["forces"], forces, rtol=0, atol=allowed)
    np.testing.assert_allclose(found["energies"].sum(), energy, rtol=tolerance, atol=allowed)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 1e-4)])
@pytest.mark.parametrize("name", MODELS)
def test_equals_reference(instruction_set, name, dtype, tolerance):
    plan, arrays = plan_of(name)
    engine = engine_of(plan | {"dtype": dtype}, arrays)
    for atoms, expected in zip(structures(), expected_of(name), strict=True):
        assert_agree(evaluate_plan(engine, ELEMENTS, atoms), *expected, tolerance)


@pytest.mark.parametrize("name", ["gemnet-dQ", "gemnet-ablated", "mabnet-by-partner"])
def test_threads_agree_and_repeat(name):
    engine, atoms = engine_of(*plan_of(name)), structures()[0]
    serial, first, second = (evaluate_plan(engine, ELEMENTS, atoms, n) for n in (1, 2, 2))
    np.testing.assert_array_equal(first["forces"], second["forces"])
    assert_agree(first, serial["energies"].sum(), serial["forces"], 1e-12)


@pytest.mark.parametrize("name", ["gemnet-ablated", "mabnet-by-partner"])
def test_nothing_is_left_over_from_another_call(name):
    engine, overlapping = engine_of(*plan_of(name)), triclinic()
    before = evaluate_plan(engine, ELEMENTS, thin())
    overlapping.positions[::2] = overlapping.positions[1::2]  # fills the shared memory with NaN
    assert np.isnan(evaluate_plan(engine, ELEMENTS, overlapping)["forces"]).any()
    assert evaluate_plan(engine, ELEMENTS, Atoms())["forces"].shape == (0, 3)
    np.testing.assert_array_equal(
        evaluate_plan(engine, ELEMENTS, thin())["forces"], before["forces"]
    )


@pytest.mark.parametrize("name", ["gemnet-ablated", "mabnet-authors"])
def test_descriptors_are_unchanged_by_a_rotation(name):
    engine, turned = engine_of(*plan_of(name)), thin()
    turned.rotate(50, (1, 2, 3), rotate_cell=True)
    first, second = (evaluate_plan(engine, ELEMENTS, x)["descriptors"] for x in (thin(), turned))
    np.testing.assert_allclose(first, second, atol=1e-9 * np.abs(first).max())
    assert np.ptp(first, axis=0).min() > 0


@pytest.mark.parametrize(
    "options",
    [
        GEMNET | {"scaling": "rms_norm"},
        GEMNET | {"variant": "Q", "dihedral": "reference"},
        MABNET | {"attention": "dense"},
    ],
)
def test_the_forms_that_have_no_plan(options):
    target = FreezeTarget(1e-4, 0.8, [0], 12.0)
    assert randomised(options | {"channels": 4}).potential().plan(target) is None


@pytest.mark.parametrize("options", [GEMNET | {"layers": 1}, MABNET], ids=["gemnet", "mabnet"])
def test_any_choice_of_many_elements(options):
    trained = randomised(options | {"channels": 4, "n_radial": 4}, statistics_of(30))
    elements, engine = trained.statistics.elements, engine_of(*planned(trained)[:2])
    for chosen in (["Si"], elements, ["Zn", "H"]):
        atoms = mixture(chosen)
        found = evaluate_plan(engine, elements, atoms)
        assert_agree(found, *evaluate(trained.potential(), atoms)[:2], 1e-6)
