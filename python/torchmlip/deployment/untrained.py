"""Model files of silicon with random weights, with which to try an installation."""

from pathlib import Path

import torch

from torchmlip.deployment.build import export
from torchmlip.deployment.trained import TrainedModel
from torchmlip.files import PathLike
from torchmlip.models.contract import Statistics
from torchmlip.models.potential import Potential
from torchmlip.models.registry import resolve_options

SILICON = Statistics(
    elements=["Si"], mean_neighbors=28.0, energy_scale=1.0, reference_energies=[0.0]
)


def untrained_file(architecture: str, folder: PathLike) -> Path:
    """It is named after the architecture."""
    options, path = resolve_options({"architecture": architecture}), Path(folder, architecture)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        weights = Potential(options, SILICON).state_dict()
        weights |= {name: torch.randn_like(x) / 10 for name, x in weights.items() if is_blank(x)}
    export(TrainedModel(options, SILICON, weights, "float32", {}), path, "float32", ["Si"])
    return path


def is_blank(weight: torch.Tensor) -> bool:
    """A layer that starts at zero would hide all before it."""
    return weight.is_floating_point() and not weight.any()
