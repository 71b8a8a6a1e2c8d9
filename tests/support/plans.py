"""Plans without a model file around them, which are quick to make and to change."""

import functools
import json
import zlib
from dataclasses import replace

import numpy as np
import safetensors.numpy
from ase.data import atomic_numbers, chemical_symbols
from torchmlip import _engine
from torchmlip.deployment.ellipsoids import Ellipsoids
from torchmlip.deployment.entry_points import EntryPoints
from torchmlip.deployment.extrapolation import add_extrapolation, counted_columns
from torchmlip.deployment.planned import PlanRunner
from torchmlip.layers.freezing import FreezeTarget
from torchmlip.models.potential import DTYPES

from support.models import WITH_HANDOVER
from support.structures import triclinic


def with_random_ellipsoids(trained, plan=None):
    """The second element has none, as if no training frame had it."""
    plan = plan or trained.potential().plan(FreezeTarget(0.1, 0.8, [0], 12.0))
    if plan is None:
        return trained
    columns, generator = counted_columns(plan), np.random.default_rng(0)
    numbers = np.delete([atomic_numbers[x] for x in trained.statistics.elements], slice(1, 2))
    rows = generator.normal(size=(len(numbers), len(columns) + 1, len(columns))) / len(columns)
    arrays = numbers.astype(np.int32), columns.astype(np.int32), rows[:, 1:], rows[:, 0]
    return replace(trained, ellipsoids=Ellipsoids(*map(np.ascontiguousarray, arrays)))


def planned(trained, dtype="float64", tolerance=1e-9, neighbors=12.0):
    """The plan as a dictionary, its arrays by name, and the same model as frozen torch layers."""
    potential, elements = trained.potential(), trained.statistics.elements
    target = FreezeTarget(tolerance, 0.8, list(range(min(len(elements), 3))), neighbors)
    trained = with_random_ellipsoids(trained, plan := potential.plan(target))
    add_extrapolation(plan, trained.ellipsoids, elements)
    potential.freeze_(target._replace(compact=len(elements) > 3))
    layers = EntryPoints(potential, elements)
    settings = layers.plan_settings(plan) | {"dtype": dtype}
    runner = PlanRunner(plan, settings, trained, DTYPES[dtype])
    return json.loads(runner.plan), safetensors.numpy.load(runner.arrays.numpy().tobytes()), layers


def engine_of(plan, arrays, device="cpu"):
    """`arrays` may be their bytes. Its checksum is made to fit them."""
    content = arrays if isinstance(arrays, bytes) else safetensors.numpy.save(arrays)
    text = json.dumps(plan | {"checksum": zlib.crc32(content)})
    return _engine.Model(text, content, "the plan", device)


def evaluate_plan(engine, elements, atoms, threads=1):
    places = np.array([elements.index(symbol) for symbol in atoms.symbols], int)
    geometry = atoms.positions, atoms.cell.array, atoms.pbc
    return _engine.evaluate([(engine, places)], *geometry, True, True, True, threads)[0]


@functools.cache
def statistics_of(element_count):
    elements = chemical_symbols[1 : element_count + 1]
    energies = [-float(n) for n in range(element_count)]
    return WITH_HANDOVER.model_copy(update={"elements": elements, "reference_energies": energies})


def mixture(elements):
    atoms = triclinic().repeat((2, 2, 1))
    atoms.symbols = np.random.default_rng(0).permutation(np.resize(elements, len(atoms))).tolist()
    return atoms
