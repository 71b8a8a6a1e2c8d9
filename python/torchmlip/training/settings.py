"""The `data` and `training` sections of a configuration."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from torchmlip.data.options import ReadOptions
from torchmlip.schema import Schema

MEMBER_PREFIX = "member-"  # of the folders of a committee's members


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
TypeName = Annotated[str, BeforeValidator(str)]
Symbol = Annotated[str, BeforeValidator(lambda key: str(key).capitalize())]


class DataConfig(ReadOptions):
    train: Files
    """A file, a folder, a glob, or a list of them, in any [format](data.md)"""
    valid: Annotated[Fraction | Files | None, BeforeValidator(unquoted)] = 0.1
    """A fraction of the training frames (0 for none), or files"""
    test: Files | None = None
    """Files to evaluate at the end"""
    reference_energies: dict[Symbol, float] | Files | None = None
    """`{H: -13.6, O: -2037.8}`, or a file of lone atoms: the [reference
    energies](training.md#reference-energies)"""
    lone_atoms: Literal["estimated", "fitted"] = "estimated"
    """Without reference energies: estimate them from tabulated cohesive energies, or fit the
    frames' mean energies and leave the lone atom to the network"""
    config_type_weights: dict[TypeName, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """`{liquid: 0.5, Default: 2}`: [weights](training.md#weights) by `config_type`"""


class TrainingConfig(Schema):
    start_from: Annotated[str, BeforeValidator(as_text)] | None = None
    """A model file, checkpoint or run folder to [fine-tune](training.md#fine-tuning)"""
    replay: Files | None = None
    """With `start_from`: frames that [keep the model from forgetting](training.md#replay)"""
    replay_labels: Literal["own", "start"] = "own"
    """`own` keeps their labels, and the start labels those with none. `start` labels all."""
    replay_share: float = Field(3.0, gt=0, le=100)
    """Replayed atoms in a step, for each atom of the new frames"""
    replay_weight: float = Field(1.0, gt=0)
    """Of their loss"""
    start_pull: float = Field(0.0, ge=0)
    """Each step moves the weights back towards the start by this times the rate. With `replay` the
    default is 0.12 over the architecture's default rate."""
    safeguard: bool = True
    """Give an imported start the [handover to ZBL](pretrained.md#the-safeguard), if it has none"""
    trained_elements: Literal["in_use", "all"] = "in_use"
    """With `start_from`: whose weights the optimiser takes"""
    committee: int = Field(1, ge=1, le=100)
    """The number of [models to train](training.md#committees)"""
    epochs: int | None = Field(None, ge=0)
    """0 writes an untrained model. Without this and `max_minutes`: 500 epochs and 10 minutes, or
    the epochs of a `paper` recipe."""
    max_minutes: float | None = Field(None, gt=0)
    """Of training; reading and export come on top"""
    patience: int | None = Field(None, ge=1)
    """Stop after so many epochs without a lower validation loss"""
    patience_unit: Literal["epochs", "steps"] = "epochs"
    """Of `patience`, `plateau_patience` and `plateau_cooldown`"""
    batch_size: int | None = Field(None, ge=1)
    """Frames. null is about 160 atoms, but at most a quarter of the set. A large set gets
    [more on a GPU](gpu.md#training)."""
    seed: int = Field(0, ge=0, lt=2**62)
    """Of the weights, the split and the batches"""
    dtype: Literal["float32", "float64"] = "float32"
    """Of the training, and of its model file"""
    device: Literal["auto", "cpu", "cuda"] = "auto"
    """`cuda` [has not run on a GPU](gpu.md)"""

    recipe: Literal["default", "paper"] = "default"
    """`paper` replaces the defaults of the budget, of `batch_size` and of the keys below by [those
    of the architecture's paper](training.md#the-papers-recipes)"""
    optimizer: Literal["soap", "adam", "amsgrad"] = "soap"
    """`soap` is Adam in the eigenbasis of each weight matrix's gradient covariances, with a
    look-ahead and a slow second average of the gradient"""
    learning_rate: float = Field(0.02, gt=0)
    """For LEIGNN, GemNet and MABNet the default is 0.025/√`channels`. With `start_from` it is 0.15
    times as much, or 0.5 for NequIP; with `replay`, 0.1."""
    warmup_steps: int = Field(30, ge=0)
    """Over which the rate rises"""
    schedule: Literal["linear", "constant", "plateau"] = "linear"
    """`linear` holds the rate until 30% of the budget, then lowers it to zero"""
    plateau_factor: float = Field(0.8, gt=0, lt=1)
    """With `plateau`: the factor on the rate"""
    plateau_patience: int = Field(50, ge=1)
    """With `plateau`: the epochs without a lower validation loss before each cut"""
    plateau_cooldown: int = Field(0, ge=0)
    """With `plateau`: the epochs after a cut that do not count towards the next"""
    plateau_floor: float = Field(0.0, ge=0)
    """With `plateau`: no cut takes the rate below this"""
    epoch_factor: float = Field(1.0, gt=0, le=1)
    """A factor on the rate for each epoch"""
    weight_decay: float = Field(0.0, ge=0)
    """Each step shrinks the weights by this times the rate"""
    weight_decay_on: Literal["all", "paper"] = "all"
    """`paper` spares the weights that the architecture's authors spare"""
    gradient_clip: float | None = Field(1.0, gt=0)
    """The largest norm of the gradient"""
    average_decay: float = Field(0.99, ge=0, lt=1)
    """Of the running average of the weights; 0 for none"""
    loss: Literal["mse", "mae", "norm"] = "norm"
    """Mean squared errors; mean absolute errors by component; or those with the length of each
    atom's force error"""
    energy_per_atom: bool = True
    """false takes the error of the whole frame's energy"""
    energy_weight: float = Field(40.0, ge=0)
    """A label with a positive weight that no frame has is an error"""
    force_weight: float = Field(100.0, ge=0)
    """Likewise"""
    stress_weight: float | None = Field(None, ge=0)
    """null is 5 times the force weight where there are labels, or 30 times with `mse`"""
    late_energy_factor: float = Field(5.0, gt=0)
    """Multiplies the energy weight in the last 40% of the budget"""
    favour_hot_frames: bool = True
    """Visit frames with large forces [more often](training.md#the-recipe)"""
    fit_readout: bool = True
    """End with a least-squares fit of the last layer to the energies"""
    smooth_radial: bool = True
    """For PACE, ICTP, MACE and NequIP: [damp ripples](extrapolation.md#smooth-radial-functions)"""
    synthetic_weight: float = Field(0.005, ge=0)
    """Of the [synthetic frames](extrapolation.md#synthetic-frames), over the force weight; 0 for
    none"""
    stress_offset: bool = True
    """Fit a [pressure between stress and energy labels](training.md#labels-that-disagree)"""
    short_range: Literal["handover", "wall"] = "handover"
    """`wall` is the [form of format version 1](extrapolation.md#older-models)"""
