"""For `learn.executor` and `mlip label --executor`. They need `pip install executorlib`."""

from concurrent.futures import Executor

import executorlib


def this_node() -> Executor:
    return executorlib.SingleNodeExecutor(max_workers=2, block_allocation=True)


def allocation() -> Executor:
    """Within a Slurm job: eight calculations at once, each started by srun."""
    return executorlib.SlurmJobExecutor(max_workers=8, block_allocation=True)
