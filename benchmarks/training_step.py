"""Prints the seconds of a training step: `training_step.py CONFIG_AS_JSON THREADS`.

engine.py also runs it with the first release.
"""

import json
import sys
import timeit
from collections.abc import Callable
from typing import Any

import torch
from torchmlip.training.config import resolve_config
from torchmlip.training.dataset import load_dataset
from torchmlip.training.trainer import Trainer

SETTLED = 2100  # from about this step on, all steps do the same work
CYCLE = 30  # steps, in which SOAP renews its bases once


def training_timer(values: dict[str, Any]) -> Callable[[], float]:
    standing = {"epochs": 10**6, "learning_rate": 1e-6}  # the jump below would upset a real rate
    config = resolve_config(values | {"training": values["training"] | standing})
    trainer = Trainer(config, load_dataset(config))
    for _ in range(2):
        trainer.train_step()
    trainer.schedule.clock.step = SETTLED
    for state in trainer.optimizer.state.values():
        state["step"] += SETTLED
    return lambda: timeit.timeit(trainer.train_step, "import gc; gc.enable()", number=CYCLE) / CYCLE


if __name__ == "__main__":
    torch.set_num_threads(int(sys.argv[2]))
    timer = training_timer(json.loads(sys.argv[1]))
    print(min(timer(), timer()))
