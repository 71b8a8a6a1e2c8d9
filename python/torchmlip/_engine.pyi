"""The engine, from cpp/python/module.cpp. It imports no torch, and computes without the GIL."""

from collections.abc import Sequence
from typing import Any

import numpy as np

FORMAT_VERSION: int
PLAN_VERSION: int

class Model:
    """`origin` names the plan in errors."""

    def __init__(self, plan: str, arrays: bytes, origin: str) -> None: ...

def open_model(path: str) -> Model:
    """By the loader that LAMMPS and other C++ callers use."""

def evaluate(
    committee: Sequence[tuple[Model, np.ndarray]],
    positions: np.ndarray,
    cell: np.ndarray,
    periodic: np.ndarray,
    with_strain: bool,
    with_descriptors: bool,
    threads: int,
) -> list[dict[str, Any]]:
    """Each member comes with the atoms' places among its elements. All share one set of edges.

    Returns `energies`, `forces`, `extent`, and if asked `strain_gradients` and `descriptors`.
    """

def pairs_within(
    positions: np.ndarray, cell: np.ndarray, periodic: np.ndarray, distance: float
) -> list[tuple[int, int]]: ...
def instruction_set() -> str: ...
def has_gpu_driver() -> bool: ...
def usable_cores() -> int: ...
def usable_memory() -> int: ...
