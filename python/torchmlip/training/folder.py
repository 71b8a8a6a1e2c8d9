"""The run folder: its configuration, checkpoint and learning curves."""

import csv
import io
import logging
import shlex
from pathlib import Path
from typing import Any

import torch
import yaml
from torch import Tensor

from torchmlip.deployment.kept_frame import as_record
from torchmlip.deployment.metadata import FORMAT_VERSION
from torchmlip.deployment.trained import TrainedModel, read_checkpoint
from torchmlip.errors import MLIPError
from torchmlip.files import replacing
from torchmlip.training.config import Config, as_in_version
from torchmlip.training.settings import MEMBER_PREFIX
from torchmlip.training.trainer import HISTORY_COLUMNS, Trainer

logger = logging.getLogger(__name__)

RUN_FILES = ("model.pt", "checkpoint.pt", "config.yaml", "metrics.csv", "report.html")
EARLY = 0.3  # of the budget; a run that stops sooner has a model that warns of it
# The frames of data.train must stay the same, but they may move.
MAY_CHANGE_ON_RESUME = (
    "training.epochs",
    "training.max_minutes",
    "training.patience",
    "training.device",
    "data.train",
    "data.test",
)


def trained_model(trainer: Trainer, weights: dict[str, Tensor]) -> TrainedModel:
    config, dataset = trainer.config, trainer.dataset
    steps = trainer.schedule.clock.step
    provenance = {
        "config": config.as_dict(),
        "steps": steps,
        "data_digest": dataset.digest,
        "stress_offset": trainer.stress_offset.stress,  # eV/Å³
        "frame": as_record(dataset.structure),
        "learned": trainer.has_best_weights if trainer.has_diverged else steps > 0,
    }
    if config.start is not None and "imported" in config.start.provenance:
        provenance["imported"] = config.start.provenance["imported"]  # its credit and licence
    if trainer.has_diverged:
        provenance["ended_early"] = f"diverged at step {steps + 1}"
    elif not trainer.is_done and (share := trainer.schedule.progress) < EARLY:
        provenance["ended_early"] = f"stopped after {steps} step(s), {share:.0%} of its budget"
    statistics = dataset.statistics
    if dataset.start is not None:
        statistics, weights = dataset.start.whole.statistics, dataset.start.widened(weights)
    return TrainedModel(config.model, statistics, weights, config.training.dtype, provenance)


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.model, self.checkpoint, self.config_file, self.metrics, self.report = (
            path / name for name in RUN_FILES
        )

    def run_files(self) -> list[Path]:
        """Those that exist, of a committee's members too."""
        folders = [self.path, *sorted(self.path.glob(f"{MEMBER_PREFIX}[0-9]*"))]
        return [
            folder / name for folder in folders for name in RUN_FILES if (folder / name).exists()
        ]

    def require_unused(self) -> None:
        if found := self.run_files():
            raise MLIPError(
                f"{self.path} already holds {found[0].relative_to(self.path)}. Choose another "
                "folder with output=FOLDER, continue that run with --resume, or replace it with "
                "--overwrite."
            )

    def require_resumable(self) -> None:
        if not any(file.name == self.checkpoint.name for file in self.run_files()):
            raise MLIPError(
                f"There is no {self.checkpoint} to resume. Check 'output', or drop --resume."
            )

    def matching_checkpoint(self, config: Config) -> tuple[dict[str, Any], Config]:
        """The checkpoint, and the configuration with the batch size that the run chose."""
        checkpoint = read_checkpoint(self.checkpoint)
        before = checkpoint["description"]["provenance"]["config"]
        if config.training.batch_size is None:
            config = config.with_training(batch_size=before["training"]["batch_size"])
        config = as_in_version(config, before.get("format_version", 1))
        before, now = (
            before | {"model": config.model.without_aliases(before["model"])},
            config.as_dict(),
        )
        for section in ("data", "model", "training"):
            for key, value in before[section].items():
                name = f"{section}.{key}"
                if name not in MAY_CHANGE_ON_RESUME and now[section].get(key, value) != value:
                    own = shlex.quote(str(self.config_file))
                    raise MLIPError(
                        f"Cannot resume: {name} was {value!r} and is now {now[section][key]!r}. "
                        f"Use the run's own settings: mlip train {own} --resume"
                    )
        return checkpoint, config

    def write_config(self, config: Config) -> None:
        with replacing(self.config_file) as temporary:
            temporary.write_text(yaml.safe_dump(config.as_dict(), sort_keys=False), "utf-8")

    def save(self, trainer: Trainer, trained: TrainedModel | None = None) -> None:
        trained = trained or trained_model(trainer, trainer.weights_so_far)
        checkpoint = {
            "format_version": FORMAT_VERSION,
            "description": trained.description(),
            "weights": trained.weights,
            "arrays": {name: torch.tensor(x) for name, x in trained.other_arrays().items()},
            "trainer": trainer.state_dict(),
        }
        content = io.BytesIO()  # torch would turn a full disk into an error of its own
        torch.save(checkpoint, content)
        with replacing(self.checkpoint) as temporary:
            temporary.write_bytes(content.getbuffer())
        self.write_config(trainer.config)
        with replacing(self.metrics) as temporary, temporary.open("w", newline="") as file:
            writer = csv.DictWriter(file, HISTORY_COLUMNS)
            writer.writeheader()
            writer.writerows(trainer.history)


def restore(trainer: Trainer, checkpoint: dict[str, Any]) -> None:
    provenance, state = checkpoint["description"]["provenance"], checkpoint["trainer"]
    if provenance["data_digest"] != trainer.dataset.digest:
        raise MLIPError("Cannot resume: the training frames have changed. Start a new run.")
    before, now = provenance["config"]["training"]["epochs"], trainer.settings
    if state["fork"] is not None and now.max_minutes is None and (now.epochs or 0) > (before or 0):
        state = state["fork"]
        logger.info(
            f"Going back to step {state['clock']['step']}, where the learning rate began to fall. "
            f"The result will be that of an unbroken run of {now.epochs} epochs."
        )
    trainer.load_state_dict(state)
    if now.max_minutes is not None:  # a run that follows the clock never repeats
        trainer.fork = None
