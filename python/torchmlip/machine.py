"""The cores, memory and GPU that this process may use. Only what concerns torch imports it."""

import functools
import logging
import os
import sys

from torchmlip import _engine
from torchmlip.errors import MLIPError, require_argument
from torchmlip.installation import built_against

logger = logging.getLogger(__name__)


@functools.cache
def fit_threads() -> None:
    """Once: torch counts the machine's cores, of which a container or a job may have only a few."""
    import torch

    cores, threads = _engine.usable_cores(), torch.get_num_threads()
    if threads > cores:
        torch.set_num_threads(cores)
        if "OMP_NUM_THREADS" in os.environ:
            logger.warning(f"This process may use {cores} core(s), so it runs no more threads.")


def engine_threads() -> int:
    """As many as torch has, in a program that uses it. Else 0, which leaves it to OpenMP."""
    torch = sys.modules.get("torch")
    return torch.get_num_threads() if torch else 0


def has_gpu() -> bool:
    import torch

    return torch.cuda.is_available()


def resolve_device(name: str) -> str:
    """`auto` goes where the kernels are."""
    require_argument("device", name, isinstance(name, str), "auto, cpu or cuda")
    if name == "auto":
        return "cuda" if built_against("cuda") and _engine.has_gpu_driver() and has_gpu() else "cpu"
    if name not in ("cpu", "cuda"):
        raise MLIPError(f"The device must be auto, cpu or cuda, not '{name}'.")
    if name == "cuda" and not has_gpu():
        raise MLIPError("The device cuda was asked for, but torch finds no GPU. Use cpu.")
    return name


@functools.cache
def usable_memory() -> int:
    return _engine.usable_memory()


def require_memory(needed: float, task: str, fix: str) -> None:
    """`needed` is a lower bound in bytes. Beyond the limit, Linux would kill without a word."""
    if needed > usable_memory():
        raise MLIPError(
            f"{task} needs at least {needed / 1e9:.3g} GB, and this process may use "
            f"{usable_memory() / 1e9:.3g} GB. {fix}"
        )
