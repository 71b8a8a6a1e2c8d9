"""A damaged, cut-off or inconsistent plan is a clear error, and never a wild read.

tests/native/test_sanitized.py runs this under ASan and UBSan. TORCHMLIP_MUTATIONS=20000 tries more.
"""

import copy
import functools
import itertools
import json
import os
import random
import zipfile

import numpy as np
import pytest
import safetensors.numpy
import torchmlip
from support.models import CASES, WITH_FLOORS, WITH_HANDOVER, randomised
from support.plans import engine_of, evaluate_plan, mixture, planned, statistics_of
from support.programs import REPOSITORY
from support.structures import ELEMENTS, many, thin
from torchmlip import MLIPError, _engine

MUTATIONS = int(os.environ.get("TORCHMLIP_MUTATIONS", 300))
SMALL = {"channels": 4, "l_max": 1, "hidden_l": 1, "n_radial": 2}
MODELS = {
    "pace": (SMALL | {"si_bias": True}, WITH_HANDOVER),
    "mace": (CASES["mace-foundation"] | SMALL | {"radial_widths": [4]}, WITH_FLOORS),
    "mace-gated": (CASES["mace-gated"] | SMALL | {"layers": 2}, WITH_HANDOVER),
    "nequip": (
        CASES["nequip-sevennet"] | {"channels": [4, 2], "radial_widths": [4]},
        WITH_HANDOVER,
    ),
    "ictp": (CASES["ictp-three_layers"] | SMALL, WITH_HANDOVER),
    "leignn": (CASES["leignn-capped"], WITH_FLOORS),
    "leignn-direct": (CASES["leignn-direct"] | {"layers": 2}, WITH_HANDOVER),
    "gemnet": (CASES["gemnet-Q"] | {"l_max": 1, "n_radial": 2, "int_cutoff": 2.5}, WITH_FLOORS),
    "mabnet": ({"architecture": "mabnet", "channels": 2, "n_radial": 2}, WITH_HANDOVER),
}
PROBES = itertools.cycle([thin()] * 7 + [many()])  # for either schedule
STORED = REPOSITORY / "tests/release/format_2/leignn-plan/model.pt"


@functools.cache
def original(name):
    return planned(randomised(*MODELS[name]), tolerance=1e-2)[:2]


def step(plan, kind, number=0):
    return [step for step in plan["steps"] if step["type"] == kind][number]


def swap(first, second, key):
    first[key], second[key] = second[key], first[key]


FAULTS = {
    "step 3 .polynomial.: an index does not lie between": lambda plan, arrays: arrays[
        step(plan, "polynomial")["monomials"]
    ].fill(-1),
    "'coefficients': an array has the shape": lambda plan, _: swap(
        step(plan, "polynomial"), step(plan, "polynomial", 1), "coefficients"
    ),
    "no earlier step writes 'products": lambda plan, _: plan["steps"].remove(
        step(plan, "polynomial")
    ),
    "no step gives an energy": lambda plan, _: plan["steps"].pop(-2),
    "no step reads 'hidden": lambda plan, _: step(plan, "readout").update(
        input=step(plan, "sum")["terms"][1]["input"]
    ),
    "the key 'bais' is unknown": lambda plan, _: step(plan, "linear").update(bais="x"),
    "this release knows no such step": lambda plan, _: step(plan, "halo").update(
        type="transformer"
    ),
    "wrong kind of rows": lambda plan, _: step(plan, "convolution").update(
        source=step(plan, "halo")["inputs"][0]
    ),
    "must be the first step|must come before": lambda plan, _: plan["steps"].append(
        plan["steps"][0]
    ),
    "there is no array 'weights/": lambda _, arrays: arrays.pop("weights/network.first.mix.weight"),
    "has no row 7|outside the shape": lambda plan, _: plan["model"].update(element_rows=[0, 1, 7]),
    "'cutoff' must be positive": lambda plan, _: plan.update(cutoff=-4),
    "no step gives the forces": lambda plan, _: plan.update(conservative=False),
    "'channels' does not fit": lambda plan, _: step(plan, "extrapolation").update(channels=[32]),
    "later release. Upgrade": lambda plan, _: plan.update(version=_engine.PLAN_VERSION + 1),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    plan, arrays = copy.deepcopy(original("pace"))
    FAULTS[message](plan, arrays)
    with pytest.raises(RuntimeError, match=message):
        engine_of(plan, arrays)


LIST_FAULTS = {
    "holds no knots": lambda plan: step(plan, "radial").update(
        knots=step(plan, "fading")["output"]
    ),
    "there is no list 'rim'": lambda plan: step(plan, "gather").update(list="rim"),
    "wrong kind of rows": lambda plan: step(plan, "attention").update(list="edges"),
    "is not 64 wide": lambda plan: step(plan, "attention").update(heads=3),
}


@pytest.mark.parametrize("message", LIST_FAULTS)
def test_a_fault_among_lists_is_named(message):
    plan, arrays = copy.deepcopy(original("mabnet"))
    LIST_FAULTS[message](plan)
    with pytest.raises(RuntimeError, match=message):
        engine_of(plan, arrays)


PART_FAULTS = {
    "the joint does not lie": lambda plan: step(plan, "convolution")["joint"].update(length=4.0),
    "the tables do not fit": lambda plan: step(plan, "convolution", 1).update(first=32),
    "the matrices do not fit": lambda plan: step(plan, "linear")["terms"][0].update(first=64),
    "'first' is no multiple": lambda plan: step(plan, "linear")["terms"][0].update(first=3),
}


@pytest.mark.parametrize("message", PART_FAULTS)
def test_a_part_outside_its_buffer_is_named(message):
    plan, arrays = copy.deepcopy(original("nequip"))
    PART_FAULTS[message](plan)
    with pytest.raises(RuntimeError, match=message):
        engine_of(plan, arrays)


def places_in(value):
    """Each (container, key) of a JSON value."""
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    for key in keys:
        yield value, key
        yield from places_in(value[key])


def mutate_plan(plan, draw):
    part = draw.choice([plan, plan["steps"], plan["steps"]])
    places = list(places_in(part))
    container, key = draw.choice(places)
    old, choice = container[key], draw.random()
    alike = [c[k] for c, k in places if type(c[k]) is type(old) and (k == key or choice < 0.3)]
    if choice < 0.1:
        del container[key]
    elif choice < 0.15:
        container[key] = draw.choice([None, [], {}, "", True, 0, "\u00c5\x01"])
    elif isinstance(old, int | float) and choice < 0.7:
        container[key] = draw.choice([-1, 0, 1, old + 1, old - 1, old + 16, 2 * old, 2**31, 1e300])
    else:
        container[key] = copy.deepcopy(draw.choice(alike))


def mutate_arrays(arrays, draw):
    names = sorted(name for name in arrays if arrays[name].size)  # safetensors gives any order
    name = draw.choice(
        [x for x in names if draw.random() < 0.3 or arrays[x].dtype.kind == "i"] or names
    )
    array, choice = arrays[name].copy(), draw.random()
    if choice < 0.7:
        special = [np.nan, np.inf, 1e300] if array.dtype.kind == "f" else [100, 17]
        values = [0, 1, 2, 3, 5, 9, *special] + [-1] * (array.dtype.kind != "u")
        array.flat[draw.randrange(array.size)] = draw.choice(values)
    elif array.ndim > 0:
        axis = draw.randrange(array.ndim)
        forms = [
            np.delete(array, 0, axis),
            np.repeat(array, 2, axis),
            array.T,
            array[None],
            array[0],
        ]
        array = np.array(draw.choice(forms), order="C")
    arrays[name] = array


def with_changed_bytes(content, draw, end=None):
    changed, place = bytearray(content), draw.randrange(end or len(content))
    if draw.random() < 0.2:
        return bytes(changed[:place])
    changed[place] = draw.choice([*b'0129-"\\[]{},:', draw.randrange(256)])
    return bytes(changed)


def is_refused(load, elements=ELEMENTS, atoms=None):
    """If it is not, it must run."""
    try:
        evaluate_plan(load(), elements, atoms or next(PROBES), threads=2)
    except UnicodeDecodeError:  # a message that quotes bytes which no checksum would let pass
        return True
    except RuntimeError as error:
        assert "is damaged" in str(error) or "Upgrade" in str(error)
        return True
    return False


@pytest.mark.parametrize("name", MODELS)
def test_changed_plans_are_refused_or_run(name):
    draw, refused = random.Random(name), 0
    for _ in range(MUTATIONS):
        plan, arrays = json.loads(json.dumps(original(name)[0])), dict(original(name)[1])
        for _ in range(draw.choice([1, 1, 2])):
            mutate_arrays(arrays, draw) if draw.random() < 0.3 else mutate_plan(plan, draw)
            if not isinstance(plan.get("steps"), list) or not plan["steps"]:
                break
        refused += is_refused(functools.partial(engine_of, plan, arrays))
    assert 0.3 * MUTATIONS < refused < 0.95 * MUTATIONS


def test_changed_pair_factors_are_refused_or_run():
    """So many elements get no tables by pair."""
    trained = randomised(SMALL, statistics_of(60))
    original, arrays, _ = planned(trained, tolerance=1e-9)
    elements, draw, refused = trained.statistics.elements, random.Random(0), 0
    for _ in range(count := max(12, MUTATIONS // 50)):
        plan = copy.deepcopy(original)
        fields = step(plan, "convolution")
        container, key = draw.choice(
            [(fields, "shared_functions"), *places_in(fields["feature_of_path"])]
        )
        container[key] = draw.randrange(4)
        refused += is_refused(
            functools.partial(engine_of, plan, arrays), elements, mixture(elements * 2)
        )
    assert 0 < refused < count


def test_changed_bytes_of_the_text_and_of_the_arrays_header():
    (plan, arrays), draw = original("leignn"), random.Random(0)
    content = safetensors.numpy.save(arrays)
    text, header = json.dumps(plan).encode(), 8 + int.from_bytes(content[:8], "little")
    refused = 0
    for _ in range(MUTATIONS):
        refused += is_refused(lambda: engine_of(plan, with_changed_bytes(content, draw, header)))
        refused += is_refused(lambda: _engine.Model(with_changed_bytes(text, draw), content, "it"))
    assert refused > MUTATIONS


def test_a_changed_file_is_refused_or_holds_the_same_model(tmp_path):
    """By the C++ loader. Half of the changes lie in the directory, which no checksum covers."""
    content, draw, path = STORED.read_bytes(), random.Random(0), tmp_path / "model.pt"
    start, atoms = zipfile.ZipFile(STORED).start_dir, mixture(["Cu", "Au"])[:6]
    elements = torchmlip.load(STORED).metadata["elements"]
    expected, refused = evaluate_plan(_engine.open_model(str(STORED)), elements, atoms), 0
    for index in range(MUTATIONS):
        kept = start * (index % 2)
        path.write_bytes(content[:kept] + with_changed_bytes(content[kept:], draw))
        try:
            found = evaluate_plan(_engine.open_model(str(path)), elements, atoms)
            np.testing.assert_array_equal(found["forces"], expected["forces"])
        except RuntimeError as error:
            assert str(path) in str(error)
            refused += 1
    assert refused > 0.3 * MUTATIONS


def repacked(target, change):
    """With right checksums in the archive."""
    with zipfile.ZipFile(STORED) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            if (content := change(name.partition("/")[2], old.read(name))) is not None:
                new.writestr(name, content)


@pytest.mark.parametrize("record", ["text", "arrays"])
@pytest.mark.parametrize("fault", ["missing", "cut off", "edited"])
def test_a_repacked_file_with_another_plan_is_refused(tmp_path, record, fault):
    arrays = torchmlip.load(STORED).metadata["plan"]["arrays"]
    faults = {
        "missing": lambda content: None,
        "cut off": lambda content: content[: len(content) // 2],
        "edited": lambda content: content.replace(b'"silu"', b'"tanh"').replace(b"F64", b"I64"),
    }
    chosen, path = "extra/plan.json" if record == "text" else arrays, tmp_path / "model.pt"
    repacked(path, lambda name, content: faults[fault](content) if name == chosen else content)
    with pytest.raises(RuntimeError, match=r"model\.pt is damaged"):
        _engine.open_model(str(path))
    with pytest.raises(MLIPError, match=r"model\.pt is damaged"):
        torchmlip.load(path)
    with pytest.raises(MLIPError, match=r"model\.pt is damaged"):
        torchmlip.deploy(path, tmp_path / "again.pt")
