"""`mlip doctor --gpu`: every kernel and a whole step of each architecture, beside the CPU."""

import itertools
import json
import logging
import platform
import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.build import bulk

import torchmlip
from torchmlip import _engine
from torchmlip.deployment.model import Model
from torchmlip.deployment.untrained import untrained_file
from torchmlip.errors import MLIPError
from torchmlip.installation import built_against
from torchmlip.machine import torch_has_gpu
from torchmlip.models.registry import ARCHITECTURES

LONG_ENOUGH, MOST_CELLS = 0.02, 8  # seconds of a step; cubic cells along each axis
TOLERANCE = 1e-3  # of the largest value, in float32
Row = dict[str, Any]


def choose_gpu() -> tuple[int, Row]:
    """With what we must know of it to read the report."""
    try:
        index, remarks = _engine.choose_gpu("cuda", 0)
    except _engine.GpuError:
        raise MLIPError(
            "There is no usable GPU to try. 'mlip doctor' says what it finds."
        ) from None
    return index, {
        "gpu": index,
        **_engine.visible_gpus()[index],
        "passed_over": remarks,
        "torchmlip": torchmlip.__version__,
        "nvcc": built_against("cuda"),
        "torch": torch.__version__,
        "torch_has_gpu": torch_has_gpu(),
        "system": platform.platform(),
    }


def try_kernels(gpu: int) -> Iterator[Row]:
    try:
        yield from _engine.try_kernels(gpu)
    except _engine.GpuError as error:
        yield {"name": "kernels", "error": str(error)}


def timed(model: Model, atoms: Atoms) -> tuple[dict[str, Any], float]:
    model.predict(atoms)
    start = perf_counter()
    return model.predict(atoms), perf_counter() - start


def try_step(path: Path) -> Row:
    """On more and more silicon, until a step is long enough to time."""
    on_gpu, on_cpu, deviation, cells = Model(path, "cuda"), Model(path, "cpu"), 0.0, 1
    while True:
        atoms = bulk("Si", cubic=True).repeat(cells)
        atoms.rattle(0.1, seed=0)
        found, gpu_seconds = timed(on_gpu, atoms)
        expected, cpu_seconds = timed(on_cpu, atoms)
        for name in expected.keys() & {"energies", "forces", "stress"}:
            difference = np.abs(found[name] - expected[name]).max()
            deviation = max(deviation, float(difference / np.abs(expected[name]).max()))
        if gpu_seconds > LONG_ENOUGH or cells == MOST_CELLS:
            times = {"atoms": len(atoms), "gpu_seconds": gpu_seconds, "cpu_seconds": cpu_seconds}
            return {"deviation": deviation, "tolerance": TOLERANCE, **times}
        cells *= 2


def try_steps() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for architecture in ARCHITECTURES:
            name, path = f"a step of {architecture}", untrained_file(architecture, folder)
            try:
                yield {"name": name, **try_step(path)}
            except MLIPError as error:
                yield {"name": name, "error": str(error)}


def status_of(row: Row) -> str:
    return "ok" if "error" not in row and row["deviation"] <= row["tolerance"] else "problem"


def as_line(row: Row) -> str:
    line = f"{row['status']:<9}{row['name']:<31}"
    if "deviation" not in row:
        return line + row["error"]
    line += f"{row['deviation']:>10.1e}"
    if row["atoms"]:
        times = (f"{1e3 * row[key]:>10.3f}" for key in ("gpu_seconds", "cpu_seconds"))
        line += f"{row['atoms']:>7}{''.join(times)}"
    return line


def report(as_json: bool) -> bool:
    """Prints it, and returns whether all agrees with the CPU."""
    logging.getLogger("torchmlip").setLevel(logging.ERROR)  # of the untrained models' hazards
    (gpu, machine), rows = choose_gpu(), []
    if not as_json:
        print(*(f"{name}: {value}" for name, value in machine.items()), sep="\n")
        print(f"\n{'Deviation':>50}{'Atoms':>7}{'GPU, ms':>10}{'CPU, ms':>10}", flush=True)
    for row in itertools.chain(try_kernels(gpu), try_steps()):
        rows.append(row | {"status": status_of(row)})
        if not as_json:
            print(as_line(rows[-1]), flush=True)
    failures = sum(row["status"] == "problem" for row in rows)
    if as_json:
        for row in rows:  # JSON has no infinity, which stands for a NaN among the results
            if row.get("deviation") == np.inf:
                row["deviation"] = None
        print(json.dumps({"healthy": not failures, "machine": machine, "trials": rows}))
    else:
        verdict = f"Do not use this GPU: {failures} failed." if failures else "All agree."
        print(f"\n{verdict} Please send this report to torchmlip's developers.")
    return not failures
