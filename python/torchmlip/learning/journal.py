"""What `mlip learn` has done so far. It is saved after each part, for resuming."""

import json
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, Field, ValidationError

from torchmlip.errors import MLIPError
from torchmlip.files import replacing

JOURNAL_VERSION = 1
Ending = Literal["converged", "labels", "time", "stalled"]


class Excursion(BaseModel):
    """One run of an exploration."""

    kelvin: float
    pressure: float | None  # GPa; None in a fixed cell
    steps: int = 0
    picoseconds: float = 0.0
    seconds: float = 0.0
    stopped: str = ""  # why, if it was
    extrapolation: float = 0.0  # the largest
    energy: float | None = None  # eV per atom, of the last frame within the trained region
    density: float | None = None  # g/cm³, likewise


class Round(BaseModel):
    """Round 0 labels the seeds."""

    number: int
    stage: Literal["picked", "labelled", "trained"] = "picked"
    is_last: bool = False  # as the time was shared out
    excursions: list[Excursion] = Field(default_factory=list)
    picked: int = 0
    labelled: int = 0
    failed: int = 0
    errors: dict[str, float] = Field(default_factory=dict)  # of its frames, before their training
    seconds_per_label: float = 0.0
    training_seconds: float = 0.0  # its budget
    overhead_seconds: float = 0.0  # of its training, beyond the steps
    trained_bytes: int = 0  # of frames.xyz, when its training began


class Journal(BaseModel):
    format_version: int = JOURNAL_VERSION
    config: dict[str, Any]
    seconds: float = 0.0
    rounds: list[Round] = Field(default_factory=list)
    ending: Ending | None = None
    checks: list[dict[str, str]] = Field(default_factory=list)  # name, status and summary
    fit: bool | None = None

    @property
    def calculations(self) -> int:
        return sum(x.labelled + x.failed for x in self.rounds)

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            values = json.loads(path.read_bytes())
            if (version := values["format_version"]) <= JOURNAL_VERSION:
                return cls.model_validate(values)
        except (OSError, ValueError, KeyError, TypeError, ValidationError):
            raise MLIPError(
                f"{path} is damaged. Start a new run in another folder, and give it the labels "
                f"with learn.frames={path.with_name('frames.xyz')}."
            ) from None
        raise MLIPError(
            f"{path} has format version {version}, and this torchmlip reads up to version "
            f"{JOURNAL_VERSION}. Upgrade torchmlip."
        )

    def write(self, path: Path) -> None:
        with replacing(path) as temporary:
            temporary.write_text(self.model_dump_json(indent=1), "utf-8")
