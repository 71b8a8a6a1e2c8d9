"""The folder of `mlip learn`."""

import shlex
from pathlib import Path
from typing import Any

import yaml

from torchmlip.errors import MLIPError
from torchmlip.files import replacing
from torchmlip.learning.journal import Journal
from torchmlip.learning.settings import LearnConfig

MAY_CHANGE_ON_RESUME = ("training.epochs", "training.max_minutes", "training.device")


class LearnFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.model, self.frames = path / "model.pt", path / "frames.xyz"
        self.report, self.config_file = path / "report.html", path / "config.yaml"
        self.journal = path / "journal.json"

    def of_round(self, number: int) -> Path:
        return self.path / f"round-{number:02}"

    def picked(self, number: int) -> Path:
        return self.of_round(number) / "picked.xyz"

    def ends(self, number: int) -> Path:
        """The last frames of that round's runs."""
        return self.of_round(number) / "ends.xyz"

    @property
    def resume_command(self) -> str:
        return f"mlip learn {shlex.quote(str(self.config_file))} --resume"

    def open_journal(self, config: LearnConfig) -> Journal:
        """It also records the configuration."""
        journal, values = Journal.read(self.journal), config.as_dict()
        if self.has_labels:
            self.require_same(journal.config, values)
        else:  # nothing has come of it, perhaps because of a key that is now mended
            journal = Journal(config=values)
        is_trained = journal.rounds and journal.rounds[-1].stage == "trained"
        if is_trained and journal.config["learn"] != values["learn"]:  # so it may go on
            journal.ending, journal.fit, journal.checks = None, None, []
            journal.rounds[-1].is_last = False
        journal.config = values
        journal.write(self.journal)
        with replacing(self.config_file) as temporary:
            temporary.write_text(yaml.safe_dump(values, sort_keys=False), "utf-8")
        return journal

    @property
    def has_labels(self) -> bool:
        return self.frames.exists() and self.frames.stat().st_size > 0

    def require_unused(self) -> None:
        if self.journal.exists():
            raise MLIPError(
                f"{self.path} already holds a run. Continue it with --resume, or choose another "
                "folder with output=FOLDER."
            )
        for path in (self.model, self.frames, self.report, self.config_file, self.of_round(0)):
            if path.exists():
                raise MLIPError(
                    f"{path} exists, and would be replaced. Choose another folder with "
                    "output=FOLDER."
                )

    def require_same(self, before: dict[str, Any], now: dict[str, Any]) -> None:
        """All of `learn` may change. The labels themselves refuse another calculator."""
        for section in ("model", "training"):
            for key, value in before[section].items():
                name = f"{section}.{key}"
                if name not in MAY_CHANGE_ON_RESUME and now[section].get(key, value) != value:
                    raise MLIPError(
                        f"Cannot resume: {name} was {value!r} and is now {now[section][key]!r}. "
                        f"Use the run's own settings: {self.resume_command}"
                    )
