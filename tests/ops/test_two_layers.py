import copy
import functools

import pytest
import torch
from support.derivatives import assert_all_close, assert_threads_agree_and_repeat, twin_of
from support.models import CASES, batch_of, randomised
from support.structures import corner, thin, triclinic
from torchmlip.models.fused import FusedNetwork
from torchmlip.nn.freezing import FreezeTarget

FUSED_CASES = {
    "pace": {"channels": 20, "si_bias": True},
    "pace-one-copy": CASES["pace-no_self_interaction"],
    "mace": {"architecture": "mace", "channels": 40, "l_max": 2},
    "mace-densities": CASES["mace-foundation"],
    "pace-scalars": CASES["pace-one_product"],
    "mace-scalars": CASES["mace-late_envelope"],
}


@functools.cache
def frozen(case):
    potential = randomised(FUSED_CASES[case]).potential()
    potential.freeze_(FreezeTarget(1e-4, 0.8, [0, 1, 2], 12.0))
    assert isinstance(potential.network, FusedNetwork)
    return potential


def respond(potential, structures):
    batch = batch_of(potential, structures)
    energies, gradients, _ = potential(batch.vectors, batch.graph)
    energies = energies - potential.reference_energies[batch.graph.species]
    return [energies.to(gradients.dtype), gradients]


def structures():
    """More than one tile, elements out of order, and a lone atom."""
    return [triclinic().repeat((2, 1, 1)), thin(), corner()]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("case", FUSED_CASES)
def test_equals_twin(instruction_set, case, dtype):
    potential = copy.deepcopy(frozen(case))
    potential.set_precision_(dtype)
    assert_all_close(respond(potential, structures()), respond(twin_of(frozen(case)), structures()))


def test_threads_agree_and_repeat(set_threads):
    assert_threads_agree_and_repeat(
        set_threads, lambda: respond(frozen("mace-densities"), structures())
    )


def test_nothing_is_left_over_from_another_call():
    before = respond(frozen("pace"), [thin()])
    respond(frozen("mace"), structures())
    assert all(map(torch.equal, respond(frozen("pace"), [thin()]), before))


def test_parts_that_do_not_fit_are_refused():
    potential = copy.deepcopy(frozen("mace"))
    potential.network.layers.to_source = frozen("pace").network.layers.to_source
    with pytest.raises(RuntimeError, match="do not fit each other"):
        respond(potential, [thin()])
