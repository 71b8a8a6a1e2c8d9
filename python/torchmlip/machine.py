"""The cores, memory and GPU that this process may use. Only what concerns torch imports it."""

import functools
import logging
import os
import sys

from torchmlip import _engine
from torchmlip.errors import MLIPError, require_argument

logger = logging.getLogger(__name__)

TORCH_WITH_CUDA = "Use the device cpu, or install a build of this torch version that has CUDA."


def fit_threads() -> None:
    cores, requested = _engine.usable_cores(), os.environ.get("OMP_NUM_THREADS", "")
    if requested.isdecimal() and int(requested) > cores:
        warn_once(f"This process may use {cores} core(s), so it runs no more threads.")
    if sys.modules.get("torch"):
        fit_torch_threads(cores)


@functools.cache
def fit_torch_threads(cores: int) -> None:
    """Once: torch counts the machine's cores, of which a container or a job may have only a few."""
    import torch

    if torch.get_num_threads() > cores:
        torch.set_num_threads(cores)


def engine_threads() -> int:
    """As many as torch has, in a program that uses it. Else 0, which leaves it to OpenMP."""
    torch = sys.modules.get("torch")
    return torch.get_num_threads() if torch else 0


@functools.cache
def warn_once(message: str) -> None:
    logger.warning(message)


def require_device(name: str) -> None:
    require_argument("device", name, isinstance(name, str), "auto, cpu or cuda")
    if name not in ("auto", "cpu", "cuda"):
        raise MLIPError(f"The device must be auto, cpu or cuda, not '{name}'.")


def torch_has_gpu() -> bool:
    import torch

    return torch.cuda.is_available()


def torch_device(name: str) -> str:
    """For work that goes through torch. `auto` takes a GPU on which our kernels can run."""
    require_device(name)
    if name == "cuda" and not torch_has_gpu():
        raise MLIPError(f"The device cuda was asked for, but torch finds no GPU. {TORCH_WITH_CUDA}")
    if name != "auto":
        return name
    gpu, remarks = _engine.choose_gpu(name, int(os.environ.get("LOCAL_RANK", 0)))
    for remark in remarks:
        warn_once(remark)
    if gpu >= 0 and not torch_has_gpu():
        warn_once(f"This runs through torch, which cannot use the GPU. {TORCH_WITH_CUDA}")
        return "cpu"
    return "cpu" if gpu < 0 else f"cuda:{gpu}" if remarks else "cuda"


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
