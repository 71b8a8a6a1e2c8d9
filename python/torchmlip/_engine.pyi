"""The engine, from cpp/python/module.cpp. It imports no torch, and computes without the GIL."""

from collections.abc import Sequence
from typing import Any

import numpy as np

FORMAT_VERSION: int
PLAN_VERSION: int

class GpuError(RuntimeError): ...

class Model:
    """`origin` names the plan in errors. `device` is auto, cpu or cuda."""

    on_gpu: bool
    passed_over: list[str]
    def __init__(self, plan: str, arrays: bytes, origin: str, device: str = ...) -> None: ...

def open_model(path: str) -> Model:
    """By the loader that LAMMPS and other C++ callers use."""

def evaluate(
    committee: Sequence[tuple[Model, np.ndarray]],
    positions: np.ndarray,
    cell: np.ndarray,
    periodic: np.ndarray,
    with_strain: bool,
    with_descriptors: bool,
    with_extrapolation: bool,
    threads: int,
) -> list[dict[str, Any]]:
    """Each member comes with the atoms' places among its elements. All share one set of edges.

    Returns `energy`, `energies`, `forces`, whether all that `is_finite`, the `extent`, and if asked
    `strain_gradients` and `descriptors`. A member that has an `extrapolation` gives that too,
    if asked.
    """

def pairs_within(
    positions: np.ndarray, cell: np.ndarray, periodic: np.ndarray, distance: float
) -> list[tuple[int, int]]: ...
def visible_gpus() -> list[dict[str, Any]]:
    """Each one's `name`, `capability`, `memory_bytes` and `driver_version`."""

def open_gpu(index: int) -> None:
    """Loads the kernels there, and launches one."""

def choose_gpu(device: str, node_rank: int) -> tuple[int, list[str]]:
    """Its number or -1, and a remark on each GPU that was passed over."""

def try_kernels(gpu: int) -> list[dict[str, Any]]:
    """Each kernel's `name`, `deviation`, `tolerance`, `atoms`, `gpu_seconds` and `cpu_seconds`."""

def usable_cores() -> int: ...
def usable_memory() -> int: ...
