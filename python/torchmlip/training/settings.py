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
    """The validation frames: a fraction of the training frames (0 for none), or files"""
    test: Files | None = None
    """Files on which the finished model is evaluated"""
    reference_energies: dict[Symbol, float] | Files | None = None
    """The [energies of the lone atoms](training.md#reference-energies): a file of them, or numbers
    such as `{H: -13.6, O: -2037.8}`"""
    lone_atoms: Literal["estimated", "fitted"] = "estimated"
    """What to do without `reference_energies`. `estimated` takes them from tabulated cohesive
    energies. `fitted` fits them to the frames, which leaves the energy of a lone atom free."""
    config_type_weights: dict[TypeName, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """[Weights](training.md#weights) for the frames of each `config_type`, such as `{liquid: 0.5,
    Default: 2}`"""


class TrainingConfig(Schema):
    start_from: Annotated[str, BeforeValidator(as_text)] | None = None
    """A model file, checkpoint or run folder to [fine-tune](training.md#fine-tuning)"""
    replay: Files | None = None
    """With `start_from`: frames that [keep the model from forgetting](training.md#replay)"""
    replay_labels: Literal["own", "start"] = "own"
    """With `own`, replayed frames keep their labels, and the starting model labels only those that
    have none. With `start`, it labels all of them."""
    replay_share: float = Field(3.0, gt=0, le=100)
    """The number of replayed atoms in a step, for each atom of the new frames"""
    replay_weight: float = Field(1.0, gt=0)
    """The factor on the loss of the replayed frames"""
    start_pull: float = Field(0.0, ge=0)
    """Each step moves the weights back towards the starting model, by this number times the
    learning rate. With `replay`, the default is 0.12 divided by the architecture's default learning
    rate."""
    safeguard: bool = True
    """Whether to add the [handover to ZBL](pretrained.md#the-safeguard) to an imported starting
    model that lacks it"""
    trained_elements: Literal["in_use", "all"] = "in_use"
    """With `start_from`: whether to train only the weights of the elements in the frames, or those
    of all"""
    committee: int = Field(1, ge=1, le=100)
    """The number of [models to train](training.md#committees)"""
    epochs: int | None = Field(None, ge=0)
    """The most epochs to train. 0 writes an untrained model. If you give neither this nor
    `max_minutes`, the limits are 500 epochs and 10 minutes, or those of a `paper` recipe."""
    max_minutes: float | None = Field(None, gt=0)
    """The most minutes to train. Reading the frames and exporting the model come on top."""
    patience: int | None = Field(None, ge=1)
    """Stop after so many epochs without a lower validation loss"""
    patience_unit: Literal["epochs", "steps"] = "epochs"
    """The unit of `patience`, `plateau_patience` and `plateau_cooldown`"""
    batch_size: int | None = Field(None, ge=1)
    """The frames in one step. null takes about 160 atoms, but at most a quarter of the frames. A
    large set gets [more on a GPU](gpu.md#training)."""
    seed: int = Field(0, ge=0, lt=2**62)
    """The random seed for the first weights, the validation frames and the batches"""
    dtype: Literal["float32", "float64"] = "float32"
    """The precision of the training and of its model file"""
    device: Literal["auto", "cpu", "cuda"] = "auto"
    """Where to train. `cuda` [has not run on a real GPU](gpu.md)."""

    recipe: Literal["default", "paper"] = "default"
    """`paper` takes the defaults of `epochs`, `batch_size` and the keys below from [the
    architecture's paper](training.md#the-papers-recipes)"""
    optimizer: Literal["soap", "adam", "amsgrad"] = "soap"
    """`soap` is Adam, applied along the principal axes of each weight matrix's gradients. Ours adds
    a look-ahead and a second, slower average of the gradient."""
    learning_rate: float = Field(0.02, gt=0)
    """The [size of the steps](training.md#the-recipe). The default is 0.025/√`channels` for MABNet,
    and 0.017/√`channels` for GemNet and LEIGNN. Fine-tuning multiplies the default by 0.15, or by
    0.5 for NequIP, or by 0.1 with `replay`."""
    warmup_steps: int = Field(30, ge=0)
    """The number of steps over which the learning rate rises at the start"""
    schedule: Literal["linear", "constant", "plateau"] = "linear"
    """`linear` holds the learning rate for 30% of the run, and then lowers it to zero. `plateau`
    lowers it whenever the validation loss stops falling."""
    plateau_factor: float = Field(0.8, gt=0, lt=1)
    """With `plateau`: each cut multiplies the learning rate by this"""
    plateau_patience: int = Field(50, ge=1)
    """With `plateau`: the epochs without a lower validation loss before each cut"""
    plateau_cooldown: int = Field(0, ge=0)
    """With `plateau`: the epochs after a cut that do not count towards the next"""
    plateau_floor: float = Field(0.0, ge=0)
    """With `plateau`: the lowest learning rate"""
    epoch_factor: float = Field(1.0, gt=0, le=1)
    """Each epoch multiplies the learning rate by this"""
    weight_decay: float = Field(0.0, ge=0)
    """Each step shrinks the weights by this number times the learning rate. For GemNet and LEIGNN
    the default is 0.03."""
    weight_decay_on: Literal["all", "paper"] = "all"
    """`paper` shrinks only the weights that the architecture's authors do (GemNet's default)"""
    gradient_clip: float | None = Field(1.0, gt=0)
    """A gradient with a larger norm is scaled down to this"""
    average_decay: float = Field(0.99, ge=0, lt=1)
    """The fraction of the running average of the weights that each step keeps. 0 turns the
    averaging off."""
    loss: Literal["mse", "mae", "norm"] = "norm"
    """`mse` takes the squares of the errors, and `mae` their absolute values. `norm` is like `mae`,
    but takes the length of each atom's force error."""
    energy_per_atom: bool = True
    """Whether the energy error of a frame is divided by its number of atoms"""
    energy_weight: float = Field(40.0, ge=0)
    """The factor on the energy errors in the loss. Set it to 0 if the frames have no energies."""
    force_weight: float = Field(100.0, ge=0)
    """The factor on the force errors in the loss. Set it to 0 if the frames have no forces."""
    stress_weight: float | None = Field(None, ge=0)
    """The factor on the stress errors in the loss. null means 5 times `force_weight`, or 30 times
    with `mse`, for the frames that have a stress."""
    late_energy_factor: float = Field(5.0, gt=0)
    """Multiplies `energy_weight` in the last 40% of the run. LEIGNN's default is 1."""
    favour_hot_frames: bool = True
    """Visit frames with large forces [more often](training.md#the-recipe)"""
    fit_readout: bool = True
    """End with a least-squares fit of the last layer to the energies"""
    smooth_radial: bool = True
    """Whether PACE, ICTP, MACE and NequIP [damp ripples](extrapolation.md#smooth-radial-functions)
    in their radial functions"""
    synthetic_weight: float = Field(0.005, ge=0)
    """The factor on the penalty of the [synthetic frames](extrapolation.md#synthetic-frames),
    relative to `force_weight`. 0 turns them off."""
    stress_offset: bool = True
    """Whether to allow for a [constant pressure](training.md#labels-that-disagree) between the
    stress labels and the energy labels"""
    short_range: Literal["handover", "wall"] = "handover"
    """The form of the repulsion at short range. `wall` is [that of format version
    1](extrapolation.md#older-models)."""
