import copy
import functools

import pytest
import torch
from ase import Atoms
from support.derivatives import assert_all_close, assert_threads_agree_and_repeat, reference_of
from support.models import CASES, batch_of, randomised
from support.structures import corner, thin, triclinic
from torchmlip.nn.freezing import FreezeTarget
from torchmlip.ops.message_passing import MessagePassing
from torchmlip.ops.two_layers import TwoLayers

FUSED_CASES = {
    "pace": {"channels": 20, "si_bias": True},
    "pace-one-copy": CASES["pace-no_self_interaction"],
    "mace": {"architecture": "mace", "channels": 40, "l_max": 2},
    "mace-densities": CASES["mace-foundation"],
    "pace-scalars": CASES["pace-one_product"],
    "mace-scalars": CASES["mace-late_envelope"],
    "ictp-coupled": CASES["ictp-sym+lt"],
    "leignn": {"architecture": "leignn", "channels": 35, "layers": 4},
    "leignn-one-layer": {"architecture": "leignn", "channels": 16, "layers": 1},
    **{name: CASES[name] for name in ("leignn-vanilla", "leignn-direct", "leignn-capped")},
}


@functools.cache
def frozen(case):
    potential = randomised(FUSED_CASES[case]).potential()
    potential.freeze_(FreezeTarget(1e-4, 0.8, [0, 1, 2], 12.0))
    assert any(isinstance(child, TwoLayers | MessagePassing) for child in potential.modules())
    return potential


def respond(potential, structures):
    """For one structure at a time, as in a model file."""
    found = []
    for atoms in structures:
        batch = batch_of(potential, [atoms])
        energies, gradients, forces = potential(batch.vectors, batch.graph)
        energies = energies - potential.reference_energies[batch.graph.species]
        found += [energies.to(gradients.dtype), gradients] + [forces] * (forces is not None)
    return found


def structures():
    """More than one tile, elements out of order, and a lone atom."""
    return [triclinic().repeat((2, 2, 1)), thin(), corner(), Atoms("O")]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("case", FUSED_CASES)
def test_equals_reference(instruction_set, case, dtype):
    potential = copy.deepcopy(frozen(case))
    potential.set_precision_(dtype)
    assert_all_close(
        respond(potential, structures()), respond(reference_of(frozen(case)), structures())
    )


@pytest.mark.parametrize("case", ["mace-densities", "leignn", "leignn-direct"])
def test_threads_agree_and_repeat(set_threads, case):
    assert_threads_agree_and_repeat(set_threads, lambda: respond(frozen(case), structures()))


@pytest.mark.parametrize("case", ["pace", "leignn"])
def test_nothing_is_left_over_from_another_call(case):
    before = respond(frozen(case), [thin()])
    respond(frozen("mace"), structures())
    assert all(map(torch.equal, respond(frozen(case), [thin()]), before))


@pytest.mark.parametrize("size", [-1e4, -90.0, 30.0, 800.0, torch.nan])
def test_activations_hold_far_from_zero(instruction_set, size):
    model = randomised(FUSED_CASES["leignn-one-layer"])
    for name in ("first", "second"):
        model.weights[f"network.body.layers.0.update.on_scalars.{name}.bias"][::3] = size
    potential = model.potential()
    potential.freeze_(FreezeTarget(1e-4, 0.8, [0, 1, 2], 12.0))
    for dtype, tolerance in (("float64", 1e-11), ("float32", 1e-4)):
        potential.set_precision_(dtype)
        for found, exact in zip(
            *(respond(p, [thin()]) for p in (potential, reference_of(potential))), strict=True
        ):
            scale = float(exact.nan_to_num().abs().max())
            torch.testing.assert_close(found, exact, rtol=0, atol=tolerance * scale, equal_nan=True)


def test_parts_that_do_not_fit_are_refused():
    potential = copy.deepcopy(frozen("mace"))
    potential.network.layers.to_source = frozen("pace").network.layers.to_source
    with pytest.raises(RuntimeError, match="do not fit each other"):
        respond(potential, [thin()])
    potential = copy.deepcopy(frozen("leignn"))
    del potential.network.body.operands[-3:]
    with pytest.raises(RuntimeError, match="lacks an operand"):
        respond(potential, [thin()])
