"""The processes of a run: one, or those that torchrun started."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import NamedTuple

import torch
import torch.distributed as distributed
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchmlip.errors import MLIPError
from torchmlip.machine import torch_device

LONGEST_WAIT = timedelta(hours=12)  # for the first process, which exports and evaluates alone


class WeightsAlone(nn.Module):
    """A module as DDP likes it: without buffers, which are constants, and using every weight."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.weights = nn.ParameterList(module.parameters())
        self.run = module.__call__
        for weight in self.weights:  # DDP compares even the strides of axes of length one
            weight.register_hook(lambda gradient: gradient.reshape(-1).view(gradient.shape))

    def forward(self, *arguments: object) -> Tensor:
        nothing = torch.cat([weight.flatten()[:0] for weight in self.weights]).sum()
        return self.run(*arguments) + nothing


class Processes(NamedTuple):
    device: str = "cpu"
    rank: int = 0
    size: int = 1

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def total(self, values: Tensor) -> Tensor:
        """The sum over all processes, outside autograd. Host values stay there if they can."""
        if self.size == 1:
            return values.detach()
        can_stay = values.is_cpu and "gloo" in distributed.get_backend()
        summed = values.detach().to("cpu" if can_stay else self.device, copy=True)
        distributed.all_reduce(summed)
        return summed

    def wait_for_all(self) -> None:
        self.total(torch.zeros(1)).item()

    def sharing_gradients(self, module: nn.Module) -> nn.Module:
        return module if self.size == 1 else DistributedDataParallel(WeightsAlone(module))


@contextmanager
def joined_processes(device_name: str) -> Iterator[Processes]:
    """Only the first process logs. A group that the caller has set up is used and left open."""
    device, _, chosen = torch_device(device_name).partition(":")
    if chosen:  # another GPU was passed over
        torch.cuda.set_device(int(chosen))
    is_ours = not (distributed.is_available() and distributed.is_initialized())
    if is_ours and not ("RANK" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1):
        yield Processes(device)
        return
    if device == "cuda" and not chosen:
        local = int(os.environ.get("LOCAL_RANK", torch.cuda.current_device()))
        if local >= torch.cuda.device_count():
            raise MLIPError(
                "There are more processes than GPUs. Lower torchrun's --nproc-per-node."
            )
        torch.cuda.set_device(local)
    if is_ours:
        backend = "cpu:gloo,cuda:nccl" if device == "cuda" else "gloo"
        distributed.init_process_group(backend, timeout=LONGEST_WAIT)
    logger = logging.getLogger("torchmlip")
    level, processes = (
        logger.level,
        Processes(device, distributed.get_rank(), distributed.get_world_size()),
    )
    if not processes.is_first:
        logger.setLevel(logging.ERROR)
    try:
        yield processes
    finally:
        logger.setLevel(level)
        if is_ours:
            distributed.destroy_process_group()
