"""A whole training configuration, checked and with its defaults filled in."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from torchmlip.deployment.trained import TrainedModel
from torchmlip.errors import MLIPError, suggest
from torchmlip.models.options import ModelOptions
from torchmlip.models.registry import ARCHITECTURES, resolve_options
from torchmlip.schema import Schema, parse, require_mapping, with_lower_case_keys
from torchmlip.training.fine_tuning import (
    read_start,
    require_outside,
    starts_of,
    with_committee_of_start,
)
from torchmlip.training.recipes import with_defaults
from torchmlip.training.settings import DataConfig, TrainingConfig

CONFIG_VERSION = 5
# The keys that version 1 lacks, with the values that it meant.
VERSION_1: dict[str, dict[str, Any]] = {
    "data": {"lone_atoms": "fitted", "frame_weights": False, "all_formats": False},
    "training": {
        "favour_hot_frames": False,
        "fit_readout": False,
        "smooth_radial": False,
        "synthetic_weight": 0.0,
        "stress_offset": False,
        "short_range": "wall",
    },
}
# Likewise for version 2. With `recipe: paper`, today's defaults are others.
VERSION_2: dict[str, dict[str, Any]] = {
    "training": {
        "weight_decay_on": "all",
        "patience_unit": "epochs",
        "plateau_cooldown": 0,
        "plateau_floor": 0.0,
    }
}
VERSION_3: dict[str, dict[str, Any]] = {"training": {"trained_elements": "all", "safeguard": False}}


@dataclass(frozen=True)
class Config:
    data: DataConfig
    model: ModelOptions
    training: TrainingConfig
    output: Path
    start: TrainedModel | None  # what training.start_from names
    given_training: TrainingConfig = field(compare=False)  # without the model's defaults

    def with_training(self, **changes: Any) -> Self:
        return replace(self, training=self.training.model_copy(update=changes))

    def as_dict(self) -> dict[str, Any]:
        return {
            "format_version": CONFIG_VERSION,
            "data": self.data.model_dump(),
            "model": self.model.model_dump(),
            "training": self.training.model_dump(),
            "output": str(self.output),
        }


def resolve_config(values: Mapping[str, Any]) -> Config:
    """Validate a configuration and fill in its defaults."""
    values = with_lower_case_keys(values)
    # Without a version, the keys that are given keep their meaning and the others get new defaults.
    version = values.get("format_version", CONFIG_VERSION)
    if version not in range(1, CONFIG_VERSION + 1):
        raise MLIPError(
            f"The configuration has format version {version}, and this torchmlip reads up to "
            f"version {CONFIG_VERSION}. Upgrade torchmlip."
        )
    for key in values.keys() - {"format_version", "data", "model", "training", "output"}:
        raise MLIPError(f"Unknown key '{key}'. {suggest_top_level(str(key))}")
    sections: dict[str, Any] = {
        name: {} if values.get(name) is None else values[name]
        for name in ("data", "model", "training")
    }
    for former in [VERSION_1, VERSION_2, VERSION_3][int(version) - 1 :]:
        for name, meant in former.items():
            sections[name] = meant | with_lower_case_keys(require_mapping(sections[name], name))
    given = parse(TrainingConfig, sections["training"], "training")
    start = None
    if given.start_from is not None:
        given = with_committee_of_start(given)
        start = read_start(starts_of(given)[0], sections["model"], given.safeguard)
    elif given.replay is not None or given.start_pull:
        key = "start_pull" if given.replay is None else "replay"
        raise MLIPError(
            f"training.{key} is for fine-tuning. Give training.start_from, or remove it."
        )
    model = resolve_options(sections["model"], version) if start is None else start.options
    training = with_defaults(given, model, version)
    output = values.get("output")
    if not isinstance(output, str | int | Path | None):
        raise MLIPError(f"'output' must be the path of a folder, not {output!r}.")
    folder = Path(f"runs/{model.architecture}" if output is None else str(output)).expanduser()
    if training.start_from is not None:
        require_outside(training.start_from, folder, training.committee)
    data = parse(DataConfig, sections["data"], "data")
    return Config(data, model, training, folder, start, given)


def as_in_version(config: Config, version: int) -> Config:
    """For resuming a run of that time, whose configuration may state no version."""
    if changed := config.model.former_training_defaults(version):
        former = with_defaults(config.given_training, config.model, version)
        config = config.with_training(**former.model_dump(include={*changed, "start_pull"}))
    if version > 3:
        return config
    config = config.with_training(**VERSION_3["training"])
    if config.training.start_from is None:
        return config
    start = read_start(config.training.start_from, {}, config.training.safeguard)
    return replace(config, model=start.options, start=start)


def suggest_top_level(key: str) -> str:
    schemas: list[tuple[str, type[Schema]]] = [("data", DataConfig), ("training", TrainingConfig)]
    schemas += [("model", architecture.options) for architecture in ARCHITECTURES.values()]
    for section, schema in schemas:
        if key in schema.key_names():
            return f"Did you mean '{section}.{key}'?"
    return suggest(key, ["data", "model", "training", "output"])
