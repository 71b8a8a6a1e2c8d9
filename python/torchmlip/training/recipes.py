"""The defaults of the `training` section: ours, or those of an architecture's paper."""

import math
from typing import Any

from torchmlip.models.options import ModelOptions
from torchmlip.training.settings import TrainingConfig

DEFAULT_BUDGET = {"epochs": 500, "max_minutes": 10.0}  # where neither is given
REPLAY_RATE_SHARE = 0.1  # of the default learning rate
REPLAY_PULL = 0.012  # of the way back to the start, in a step at that rate
ATOMS_PER_BATCH = 160
FEWEST_STEPS_PER_EPOCH = 4
# A GPU wants thousands of warps. But a small set needs its many steps more than a full GPU.
ATOMS_PER_GPU, FEWEST_LARGE_STEPS = 1280, 50

# What a paper's recipe has unless it says otherwise.
PLAIN_RECIPE = {
    "optimizer": "amsgrad",
    "warmup_steps": 0,
    "schedule": "plateau",
    "weight_decay": 0.0,
    "weight_decay_on": "paper",
    "gradient_clip": None,
    "batch_size": 5,
    "loss": "mse",
    "late_energy_factor": 1.0,
    "favour_hot_frames": False,
    "fit_readout": False,
    "smooth_radial": False,
    "synthetic_weight": 0.0,
    "stress_offset": False,
}


def with_defaults(given: TrainingConfig, model: ModelOptions, version: float) -> TrainingConfig:
    """Fill in the defaults that depend on the model, the format version or other keys."""
    chosen: dict[str, Any] = (
        PLAIN_RECIPE | model.paper_recipe()
        if given.recipe == "paper"
        else model.training_defaults() | model.former_training_defaults(version)
    )
    defaults = TrainingConfig(**chosen).model_dump()
    if given.start_from is not None:
        share = model.fine_tuning_share if given.replay is None else REPLAY_RATE_SHARE
        defaults["learning_rate"] = round(share * defaults["learning_rate"], 9)
    if given.replay is not None:
        defaults["start_pull"] = round(REPLAY_PULL / defaults["learning_rate"], 2)
        defaults["fit_readout"] = False  # that fit knows only the new frames
    values = defaults | given.model_dump(exclude_unset=True)
    if given.epochs is None and given.max_minutes is None:
        values |= {"epochs": chosen["epochs"]} if "epochs" in chosen else DEFAULT_BUDGET
    return TrainingConfig(**values)


def default_batch_size(
    frames: int, atoms_per_frame: float, processes: int, device: str = "cpu"
) -> int:
    size = min(round(ATOMS_PER_BATCH / atoms_per_frame), math.ceil(frames / FEWEST_STEPS_PER_EPOCH))
    if device != "cpu":
        filling = round(processes * ATOMS_PER_GPU / atoms_per_frame)
        size = max(size, min(filling, frames // FEWEST_LARGE_STEPS))
    return max(size, processes)
