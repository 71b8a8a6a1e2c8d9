"""A trained model as plain data: what a checkpoint and a model file both hold."""

import io
import json
import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import safetensors.numpy
import torch
from torch import Tensor

from torchmlip.deployment.ellipsoids import Ellipsoids
from torchmlip.deployment.metadata import (
    not_a_model,
    read_metadata,
    read_plan,
    read_record,
    require_intact,
    require_readable_version,
)
from torchmlip.errors import MLIPError
from torchmlip.files import PathLike, as_path, require_file
from torchmlip.models.contract import Statistics
from torchmlip.models.options import ModelOptions
from torchmlip.models.potential import Potential, random_potential
from torchmlip.models.registry import resolve_options
from torchmlip.plan.formulas import WEIGHTS
from torchmlip.schema import parse


@dataclass(frozen=True)
class TrainedModel:
    options: ModelOptions
    statistics: Statistics
    weights: dict[str, Tensor]
    dtype: str  # of the training
    provenance: dict[str, Any]  # how it was trained, for people
    ellipsoids: Ellipsoids | None = None  # around the training atoms

    def potential(self) -> Potential:
        """In float64, on the CPU."""
        potential = random_potential(self.options, self.statistics)
        potential.load_state_dict(self.weights)
        return potential.eval()

    def hazards(self) -> list[str]:
        """What makes the model unfit for dynamics."""
        early = self.provenance.get("ended_early")
        unfinished = f"Its training {early}, so the model may be far off. Train it to the end."
        return self.options.hazards() + [unfinished] * bool(early)

    def description(self) -> dict[str, Any]:
        """All but the weights."""
        return {
            "model": self.options.model_dump(),
            "statistics": self.statistics.model_dump(),
            "dtype": self.dtype,
            "provenance": self.provenance,
        }

    @classmethod
    def from_description(
        cls,
        description: dict[str, Any],
        weights: dict[str, Tensor],
        others: Mapping[str, np.ndarray],
    ) -> Self:
        """The ellipsoids, if there are any, are among the `others`."""
        statistics = parse(Statistics, description["statistics"], "statistics")
        # It names every option of its time, so those that it lacks are of a later version.
        options = resolve_options(description["model"], version=1)
        dtype, provenance = description["dtype"], description["provenance"]
        return cls(options, statistics, weights, dtype, provenance, Ellipsoids.among(others))

    def other_arrays(self) -> dict[str, np.ndarray]:
        """Those that are no weights."""
        return {} if self.ellipsoids is None else self.ellipsoids.named()

    def records(self, with_weights: bool) -> dict[str, bytes]:
        """The extra files from which a later release can export the model again.

        A file with a plan has the weights among the plan's arrays.
        """
        records = {"config.json": json.dumps(self.description(), indent=1).encode()}
        if with_weights:
            records["weights.npz"] = as_npz({name: x.numpy() for name, x in self.weights.items()})
            if others := self.other_arrays():
                records["arrays.npz"] = as_npz(others)
        return records


def as_npz(arrays: dict[str, Any]) -> bytes:
    np.savez(content := io.BytesIO(), **arrays)
    return content.getvalue()


def from_npz(content: bytes | None) -> dict[str, np.ndarray]:
    return dict(np.load(io.BytesIO(content), allow_pickle=False)) if content else {}


def read_checkpoint(path: Path) -> dict[str, Any]:
    require_intact(path)
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (RuntimeError, pickle.UnpicklingError, EOFError):
        raise not_a_model(path) from None
    if not isinstance(checkpoint, dict) or not {"description", "weights"} <= checkpoint.keys():
        raise not_a_model(path)
    require_readable_version(checkpoint.get("format_version"), path)
    return checkpoint


def is_random_start(checkpoint: dict[str, Any]) -> bool:
    provenance = checkpoint["description"]["provenance"]
    training = provenance.get("config", {}).get("training", {})
    if training.get("epochs") == 0 or training.get("start_from") or "trainer" not in checkpoint:
        return False
    # Without that record, the weights are those of the best validation, or else of the start.
    return not provenance.get("learned", checkpoint["trainer"]["clock"]["best_step"])


def read_trained(source: PathLike) -> tuple[TrainedModel, dict[str, Any]]:
    """The model in a run folder, checkpoint or model file, and the metadata if it is the last."""
    path = as_path(source, "source")
    if path.is_dir():
        files = [path / name for name in ("checkpoint.pt", "model.pt") if (path / name).exists()]
        if not files:
            raise MLIPError(f"{path} is not a run folder: it has no checkpoint.pt or model.pt.")
        path = files[0]
    require_file(path, "run folder, checkpoint or model file")
    if read_record(path, "constants.pkl") is None:  # so it is not TorchScript
        checkpoint = read_checkpoint(path)
        if is_random_start(checkpoint):
            raise MLIPError(
                f"{path} holds only the random start of a run that was killed or diverged. "
                "Continue that with 'mlip train --resume', or train anew."
            )
        others = {name: x.numpy() for name, x in checkpoint.get("arrays", {}).items()}
        description = checkpoint["description"]
        return TrainedModel.from_description(description, checkpoint["weights"], others), {}
    metadata = read_metadata(path)
    description, packed = (read_record(path, f"extra/{x}") for x in ("config.json", "weights.npz"))
    stored = read_plan(path, metadata)
    if description is not None and stored is not None:
        others = safetensors.numpy.load(stored.arrays)
        arrays = {k.removeprefix(WEIGHTS): x for k, x in others.items() if k.startswith(WEIGHTS)}
    elif description is not None and packed is not None:
        arrays, others = from_npz(packed), from_npz(read_record(path, "extra/arrays.npz"))
    else:
        raise not_a_model(path)
    weights = {name: torch.tensor(array) for name, array in arrays.items()}
    return TrainedModel.from_description(json.loads(description), weights, others), metadata
