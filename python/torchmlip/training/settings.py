"""The `data` and `training` sections of a configuration."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from torchmlip.data.options import ReadOptions
from torchmlip.schema import Schema


def as_text(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value


def as_paths(value: Any) -> Any:
    listed = [value] if isinstance(value, str | Path) else value
    return list(map(as_text, listed)) if isinstance(listed, list) else listed


def unquoted(value: Any) -> Any:
    """A fraction in quotes is no file name."""
    return float(value) if isinstance(value, str) and re.fullmatch(r"0?\.\d+", value) else value


Fraction = Annotated[float, Field(ge=0, lt=1)]
Files = Annotated[list[str], BeforeValidator(as_paths), Field(min_length=1)]
Symbol = Annotated[str, BeforeValidator(lambda key: str(key).capitalize())]


class DataConfig(ReadOptions):
    train: Files
    valid: Annotated[Fraction | Files | None, BeforeValidator(unquoted)] = 0.1
    test: Files | None = None
    reference_energies: dict[Symbol, float] | Files | None = None


class TrainingConfig(Schema):
    start_from: Annotated[str, BeforeValidator(as_text)] | None = None
    committee: int = Field(1, ge=1, le=100)
    epochs: int | None = Field(None, ge=0)
    max_minutes: float | None = Field(None, gt=0)
    patience: int | None = Field(None, ge=1)
    batch_size: int | None = Field(None, ge=1)
    seed: int = Field(0, ge=0, lt=2**62)
    dtype: Literal["float32", "float64"] = "float32"
    device: Literal["auto", "cpu", "cuda"] = "auto"

    recipe: Literal["default", "paper"] = "default"
    optimizer: Literal["soap", "adam", "amsgrad"] = "soap"
    learning_rate: float = Field(0.02, gt=0)
    warmup_steps: int = Field(30, ge=0)
    schedule: Literal["linear", "constant", "plateau"] = "linear"
    plateau_factor: float = Field(0.8, gt=0, lt=1)
    plateau_patience: int = Field(50, ge=1)
    epoch_factor: float = Field(1.0, gt=0, le=1)
    weight_decay: float = Field(0.0, ge=0)
    gradient_clip: float | None = Field(1.0, gt=0)
    average_decay: float = Field(0.99, ge=0, lt=1)
    loss: Literal["mse", "mae", "norm"] = "norm"
    energy_per_atom: bool = True
    energy_weight: float = Field(40.0, ge=0)
    force_weight: float = Field(100.0, ge=0)
    stress_weight: float | None = Field(None, ge=0)
    late_energy_factor: float = Field(5.0, gt=0)
