"""The run folder: its configuration, checkpoint and learning curves."""

import csv
from typing import Any

import torch
import yaml

from torchmlip.deployment.metadata import FORMAT_VERSION
from torchmlip.deployment.trained import TrainedModel, read_checkpoint
from torchmlip.errors import MLIPError
from torchmlip.files import replacing
from torchmlip.training.config import Config
from torchmlip.training.trainer import HISTORY_COLUMNS, Trainer

RUN_FILES = ("model.pt", "checkpoint.pt", "config.yaml", "metrics.csv", "report.html")
MAY_CHANGE_ON_RESUME = ("training.epochs", "training.max_minutes", "training.device", "data.test")


class RunFolder:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.path = config.output
        self.model, self.checkpoint, self.config_file, self.metrics, self.report = (
            self.path / name for name in RUN_FILES
        )

    def require_unused(self) -> None:
        if self.path.is_file():
            raise MLIPError(f"{self.path} is a file. Name a folder with output=FOLDER.")
        if found := [name for name in RUN_FILES if (self.path / name).exists()]:
            raise MLIPError(
                f"{self.path} already holds {found[0]}. Choose another folder with output=FOLDER, "
                "continue that run with --resume, or replace it with --overwrite."
            )

    def resumable_state(self) -> dict[str, Any]:
        if not self.checkpoint.exists():
            raise MLIPError(
                f"There is no {self.checkpoint} to resume. Check 'output', or drop --resume."
            )
        checkpoint = read_checkpoint(self.checkpoint)
        before, now = checkpoint["description"]["provenance"]["config"], self.config.as_dict()
        for section in ("data", "model", "training"):
            for key, value in before[section].items():
                name = f"{section}.{key}"
                if name not in MAY_CHANGE_ON_RESUME and now[section].get(key, value) != value:
                    raise MLIPError(
                        f"Cannot resume: {name} was {value!r} and is now {now[section][key]!r}. "
                        f"Use the run's own settings: mlip train {self.config_file} --resume"
                    )
        return checkpoint

    def trained_model(self, trainer: Trainer) -> TrainedModel:
        provenance = {
            "config": self.config.as_dict(),
            "steps": trainer.step,
            "data_digest": trainer.dataset.digest,
        }
        statistics, dtype = trainer.dataset.statistics, self.config.training.dtype
        return TrainedModel(self.config.model, statistics, trainer.best_weights, dtype, provenance)

    def save(self, trainer: Trainer) -> None:
        trained = self.trained_model(trainer)
        checkpoint = {
            "format_version": FORMAT_VERSION,
            "description": trained.description(),
            "weights": trained.weights,
            "trainer": trainer.state_dict(),
        }
        with replacing(self.checkpoint) as temporary, temporary.open("wb") as file:
            torch.save(checkpoint, file)
        with replacing(self.config_file) as temporary:
            temporary.write_text(yaml.safe_dump(self.config.as_dict(), sort_keys=False), "utf-8")
        with replacing(self.metrics) as temporary, temporary.open("w", newline="") as file:
            writer = csv.DictWriter(file, HISTORY_COLUMNS)
            writer.writeheader()
            writer.writerows(trainer.history)
