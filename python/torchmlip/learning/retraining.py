"""One round's training, which goes on from the weights of the round before."""

import csv
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import Any

from torchmlip.learning.folder import LearnFolder
from torchmlip.learning.journal import Round
from torchmlip.learning.settings import LearnConfig
from torchmlip.training.folder import RunFolder
from torchmlip.training.run import train

EPOCHS, FINAL_EPOCHS = 200, 1000  # at most, however much time there is
RATE_SHARE = 0.5  # of the first round's learning rate


@contextmanager
def logging_to(path: Path) -> Iterator[None]:
    """A training's log would bury the loop's own."""
    logger, handler = logging.getLogger("torchmlip"), logging.FileHandler(path, encoding="utf-8")
    before, logger.handlers = logger.handlers, [handler]
    try:
        yield
    finally:
        logger.handlers = before
        handler.close()


def training_values(
    config: LearnConfig, folder: LearnFolder, current: Round, is_final: bool
) -> dict[str, Any]:
    values, own = config.first.as_dict(), config.budget
    training = values["training"]
    training["epochs"] = own["epochs"] or (FINAL_EPOCHS if is_final else EPOCHS)
    training["max_minutes"] = own["max_minutes"] or current.training_seconds / 60
    if current.number > 0:
        training["start_from"] = str(folder.of_round(current.number - 1) / "model.pt")
        training["learning_rate"] *= RATE_SHARE
    # No frame is held back: each round's new frames are the test of the model before.
    values["data"] = {"train": [str(folder.frames), *(config.learn.frames or ())], "valid": 0}
    return values | {"output": folder.of_round(current.number)}


def retrain(
    config: LearnConfig, folder: LearnFolder, current: Round, is_final: bool, resume: bool
) -> float:
    """Returns the seconds that it took beside its steps, or 0 if that is unknown."""
    run, began = RunFolder(folder.of_round(current.number)), monotonic()
    resume &= run.checkpoint.exists()
    with logging_to(run.path / "training.log"):
        values = training_values(config, folder, current, is_final)
        if not train(values, resume=resume, overwrite=not resume).finished:
            raise KeyboardInterrupt  # the training took the signal
    with run.metrics.open() as file:
        *_, last = csv.DictReader(file)
    return 0.0 if resume else monotonic() - began - float(last["seconds"])
