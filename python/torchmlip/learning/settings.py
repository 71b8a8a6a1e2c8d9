"""The configuration of `mlip learn`: its own section, and `model` and `training` as in training."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from torchmlip.errors import MLIPError, suggest
from torchmlip.schema import Schema, parse, with_lower_case_keys
from torchmlip.training.config import Config, resolve_config
from torchmlip.training.settings import Files, as_text

SECTIONS = ("learn", "model", "training", "output", "format_version")
BUDGET = {"epochs", "max_minutes"}


def as_pair(value: Any) -> Any:
    return [value, value] if isinstance(value, int | float) else value


PAIR = (BeforeValidator(as_pair), Field(min_length=2, max_length=2), AfterValidator(sorted))
Temperatures = Annotated[list[Annotated[float, Field(gt=0, le=1e5)]], *PAIR]
Pressures = Annotated[list[Annotated[float, Field(ge=-100, le=1e4)]], *PAIR]


class LearnSettings(Schema):
    structures: Files
    """Where the runs start: all frames of these files, in any format that ASE reads"""
    calculator: Annotated[str, BeforeValidator(as_text)]
    """A model file, or `module:callable`, which returns an [ASE
    calculator](labelling.md#calculators)"""
    temperatures: Temperatures = Field([300.0, 1000.0])
    """The lowest and the highest temperature to explore, in K"""
    pressures: Pressures | None = Field([0.0, 0.0])
    """The lowest and the highest pressure to explore, in GPa, if the cell is periodic in all
    directions. null keeps each cell fixed, as a slab needs."""
    max_labels: int = Field(200, ge=4)
    """The most calculations to run. Those that fail count too."""
    max_minutes: float = Field(30.0, gt=0)
    """The most minutes for the whole command, by the clock"""
    force_tolerance: float = Field(0.02, ge=0)
    """The run [ends](learning.md#when-it-ends) once the force RMSE on new frames is below this, in
    eV/Å"""
    rounds: int = Field(8, ge=1, le=1000)
    """The number of rounds over which the labels are spread"""
    steps: int = Field(5000, ge=20)
    """The steps of each of a round's eight simulations, if the time allows"""
    timestep: float | None = Field(None, gt=0, le=100)
    """The time step in fs. null takes 0.5 with hydrogen, and up to 2 for heavier atoms."""
    max_extrapolation: float = Field(5.0, gt=1)
    """A simulation stops when an atom's extrapolation passes this"""
    min_atoms: int = Field(32, ge=1, le=10_000)
    """A periodic cell is repeated until it has this many atoms"""
    lone_atoms: bool = True
    """Label a lone atom of each element. false leaves their energies to an
    [estimate](training.md#reference-energies)."""
    frames: Files | None = None
    """Frames that the same calculator has labelled before, to train on as well"""
    workers: int | None = Field(None, ge=1, le=10_000)
    """The number of calculations that run at once. null means 1, or with an `executor` all of a
    round."""
    executor: str | None = None
    """`module:callable`, which returns an [executor for a cluster](labelling.md#on-a-cluster)"""


@dataclass(frozen=True)
class LearnConfig:
    learn: LearnSettings
    first: Config  # of the first training
    budget: dict[str, Any]  # the user's own for each training
    output: Path

    def as_dict(self) -> dict[str, Any]:
        values = self.first.as_dict()
        return {
            "format_version": values["format_version"],
            "learn": self.learn.model_dump(),
            "model": values["model"],
            "training": values["training"] | self.budget,
            "output": str(self.output),
        }


def resolve_learn_config(values: Mapping[str, Any]) -> LearnConfig:
    values = with_lower_case_keys(values)
    for key in values.keys() - set(SECTIONS):
        hint = suggest(key, SECTIONS)
        if key in LearnSettings.key_names():
            hint = f"Did you mean 'learn.{key}'?"
        elif key == "data":
            hint = "Name start structures in learn.structures, and labelled ones in learn.frames."
        raise MLIPError(f"Unknown key '{key}'. {hint}")
    learn = parse(LearnSettings, values.pop("learn", None) or {}, "learn")
    if values.get("output") is None:
        values["output"] = "runs/learned"
    first = resolve_config(values | {"data": {"train": "frames.xyz"}})
    if first.training.committee > 1:
        raise MLIPError(
            "mlip learn trains one model. Remove training.committee, and train a committee on its "
            "frames.xyz afterwards."
        )
    if not first.model.conservative or first.model.isolated_only:
        raise MLIPError(
            "mlip learn needs a model whose forces are gradients, and which allows periodic cells. "
            "Remove the option for direct forces or for dense attention."
        )
    given = with_lower_case_keys(values.get("training") or {})
    if first.training.epochs == 0:
        raise MLIPError("With training.epochs=0 nothing is learned. Remove that key.")
    budget = {
        key: getattr(first.training, key) if given.get(key) else None for key in sorted(BUDGET)
    }
    return LearnConfig(learn, first, budget, first.output)
