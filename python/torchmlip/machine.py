"""The cores and the memory that this process may use."""

import functools
import logging
import os

import torch

import torchmlip.ops  # noqa: F401 (the operators that read the limits)
from torchmlip.errors import MLIPError

logger = logging.getLogger(__name__)


@functools.cache
def fit_threads() -> None:
    """Once: torch counts the machine's cores, of which a container or a job may have only a few."""
    cores, threads = torch.ops.torchmlip.usable_cores(), torch.get_num_threads()
    if threads > cores:
        torch.set_num_threads(cores)
        if "OMP_NUM_THREADS" in os.environ:
            logger.warning(f"This process may use {cores} core(s), so it runs no more threads.")


@functools.cache
def usable_memory() -> int:
    return torch.ops.torchmlip.usable_memory()


def require_memory(needed: float, task: str, fix: str) -> None:
    """`needed` is a lower bound in bytes. Beyond the limit, Linux would kill without a word."""
    if needed > usable_memory():
        raise MLIPError(
            f"{task} needs at least {needed / 1e9:.3g} GB, and this process may use "
            f"{usable_memory() / 1e9:.3g} GB. {fix}"
        )
