"""A trained model as plain data: what a checkpoint and a model file both hold."""

import io
import json
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmlip.deployment.metadata import (
    not_a_model,
    read_metadata,
    read_record,
    require_readable_version,
)
from torchmlip.errors import MLIPError
from torchmlip.files import PathLike, require_file
from torchmlip.models.contract import Statistics
from torchmlip.models.options import ModelOptions
from torchmlip.models.potential import Potential
from torchmlip.models.registry import resolve_options
from torchmlip.schema import parse


@dataclass(frozen=True)
class TrainedModel:
    options: ModelOptions
    statistics: Statistics
    weights: dict[str, Tensor]
    dtype: str  # of the training
    provenance: dict[str, Any]  # how it was trained, for people

    def potential(self) -> Potential:
        """In float64, on the CPU."""
        with torch.random.fork_rng(devices=[]):  # building draws weights that are then replaced
            potential = Potential(self.options, self.statistics)
        potential.load_state_dict(self.weights)
        return potential.eval()

    def description(self) -> dict[str, Any]:
        """All but the weights."""
        return {
            "model": self.options.model_dump(),
            "statistics": self.statistics.model_dump(),
            "dtype": self.dtype,
            "provenance": self.provenance,
        }

    @classmethod
    def from_description(cls, description: dict[str, Any], weights: dict[str, Tensor]) -> Self:
        statistics = parse(Statistics, description["statistics"], "statistics")
        options = resolve_options(description["model"])
        return cls(options, statistics, weights, description["dtype"], description["provenance"])

    def records(self) -> dict[str, bytes]:
        """The extra files from which a later release can export the model again."""
        weights = io.BytesIO()
        arrays: dict[str, Any] = {name: tensor.numpy() for name, tensor in self.weights.items()}
        np.savez(weights, **arrays)
        description = json.dumps(self.description(), indent=1)
        return {"config.json": description.encode(), "weights.npz": weights.getvalue()}


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (RuntimeError, pickle.UnpicklingError, EOFError):
        raise not_a_model(path) from None
    if not isinstance(checkpoint, dict) or not {"description", "weights"} <= checkpoint.keys():
        raise not_a_model(path)
    require_readable_version(checkpoint.get("format_version"), path)
    return checkpoint


def read_trained(source: PathLike) -> tuple[TrainedModel, dict[str, Any]]:
    """The model in a run folder, checkpoint or model file, and the metadata if it is the last."""
    path = Path(source)
    if path.is_dir():
        files = [path / name for name in ("checkpoint.pt", "model.pt") if (path / name).exists()]
        if not files:
            raise MLIPError(f"{path} is not a run folder: it has no checkpoint.pt or model.pt.")
        path = files[0]
    require_file(path, "run folder, checkpoint or model file")
    if read_record(path, "constants.pkl") is None:  # so it is not TorchScript
        checkpoint = read_checkpoint(path)
        return TrainedModel.from_description(checkpoint["description"], checkpoint["weights"]), {}
    metadata = read_metadata(path)
    description, packed = (
        read_record(path, "extra/config.json"),
        read_record(path, "extra/weights.npz"),
    )
    if description is None or packed is None:
        raise not_a_model(path)
    arrays = np.load(io.BytesIO(packed), allow_pickle=False)
    weights = {name: torch.from_numpy(array) for name, array in arrays.items()}
    return TrainedModel.from_description(json.loads(description), weights), metadata
