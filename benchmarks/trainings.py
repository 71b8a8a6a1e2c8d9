"""What the benchmarks of accuracy share: a resumable training, and the tables of its results."""

import sys
import time
from typing import Any

import numpy as np
import torch
import torchmlip
import torchmlip.training.run


def train_on_one_core(config: dict[str, Any]) -> None:
    """Or continue. It leaves the file `finished` in the run folder."""
    output = config["output"]
    torch.set_num_threads(1)
    # Count the budget in CPU time, so that other jobs on the machine do not shorten it.
    torchmlip.training.run.monotonic = time.process_time
    config["training"]["device"] = "cpu"
    if not torchmlip.train(config, resume=any(output.rglob("checkpoint.pt"))).finished:
        sys.exit(f"{output.name} was stopped. Run it again to continue.")
    (output / "finished").touch()


def figure(by_seed: np.ndarray) -> str:
    """With several seeds, their mean and standard deviation."""
    digits = 2 if by_seed.mean() < 2 else 1
    spread = f" ± {by_seed.std(ddof=1):.{digits}f}" if len(by_seed) > 1 else ""
    return f"{by_seed.mean():.{digits}f}{spread}"


def print_table(rows: list[list[str]]) -> None:
    lines = [f"| {' | '.join(row + [''] * (len(rows[0]) - len(row)))} |" for row in rows]
    print(lines[0], "|---" * len(rows[0]) + "|", *lines[1:], "", sep="\n", flush=True)
