"""How fast a model file runs on this machine."""

import resource
import statistics
from collections.abc import Callable
from time import perf_counter
from typing import Any

import torch
from ase import Atoms

from torchmlip.data.batches import find_edges
from torchmlip.deployment.model import Model
from torchmlip.installation import built_against
from torchmlip.ops.library import instruction_set


def median_seconds(step: Callable[[], object], budget: float) -> float:
    """Of at least three calls, after one that is not counted."""
    step()
    times: list[float] = []
    deadline = perf_counter() + budget
    while len(times) < 3 or perf_counter() < deadline:
        start = perf_counter()
        step()
        times.append(perf_counter() - start)
    return statistics.median(times)


def peak_megabytes() -> float:
    """Of this process's host memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def kernels_of(model: Model) -> str:
    on_gpu = model.device != "cpu"
    if model.metadata["portable"] or (on_gpu and not built_against("cuda")):
        return "plain torch"
    return "cuda" if on_gpu else instruction_set()


def is_from_before_plans(metadata: dict[str, Any]) -> bool:
    """GemNet and MABNet got theirs last. Their few forms that have none are unfit for dynamics."""
    if metadata["architecture"] not in ("gemnet", "mabnet"):
        return "plan" not in metadata
    return not (
        metadata.get("plan")
        or metadata["portable"]
        or metadata["hazards"]
        or metadata.get("limits")
    )


def advice_for(model: Model) -> list[str]:
    """What makes this run slower than it could be."""
    metadata, fastest = model.metadata, torch.ops.torchmlip.available_instruction_sets()[0]
    findings = {
        "This is a portable file, which uses none of the kernels. Export it without --portable.": (
            metadata["portable"]
        ),
        "This file has no plan, so it runs through torch. Export it with 'mlip-deploy build'.": (
            is_from_before_plans(metadata)
        ),
        "float32 is about twice as fast. Export with --dtype float32.": (
            metadata["dtype"] == "float64"
        ),
        f"This CPU also runs the faster {fastest} kernels. Unset TORCHMLIP_ISA.": (
            model.device == "cpu" and instruction_set() != fastest
        ),
        "There is a GPU, but torchmlip was built without CUDA. Build it where nvcc is found.": (
            torch.cuda.is_available() and not built_against("cuda")
        ),
    }
    return [text for text, applies in findings.items() if applies]


def benchmark(
    model: Model, atoms: Atoms, threads: int, seconds: float, timestep: float
) -> dict[str, Any]:
    """Energy and forces, neighbour search included. `timestep` is in fs."""
    torch.set_num_threads(threads)
    before = peak_megabytes()
    step = median_seconds(lambda: model.predict(atoms, stress=False), seconds)
    peak = peak_megabytes()
    return {
        "atoms": len(atoms),
        "neighbors_per_atom": len(find_edges(atoms, model.metadata["reach"])[0]) / len(atoms),
        "us_per_atom_step": 1e6 * step / len(atoms),
        "ns_per_day": 86400 / step * timestep * 1e-6,
        "timestep_fs": timestep,
        "peak_memory_mb": peak,
        "added_memory_mb": peak - before,
        "instruction_set": kernels_of(model),
        "device": model.device,
        "threads": threads,
        "dtype": model.metadata["dtype"],
        "advice": advice_for(model),
    }
