"""The training configuration: its schema, and reading it from YAML and KEY=VALUE arguments."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import yaml
from pydantic import BeforeValidator, Field

from torchmlip.data.frames import LabelKeys
from torchmlip.deployment.trained import TrainedModel
from torchmlip.errors import MLIPError, suggest
from torchmlip.files import PathLike, read_text
from torchmlip.models.contract import ModelOptions
from torchmlip.models.registry import ARCHITECTURES, resolve_options
from torchmlip.schema import Schema, parse, require_mapping
from torchmlip.training.fine_tuning import read_start, require_outside

CONFIG_VERSION = 1
DEFAULT_BUDGET = {"epochs": 500, "max_minutes": 10.0}  # where neither is given
FINE_TUNING_SHARE = 0.15  # of the default learning rate


def as_text(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value


def as_paths(value: Any) -> Any:
    listed = [value] if isinstance(value, str | Path) else value
    return list(map(as_text, listed)) if isinstance(listed, list) else listed


Files = Annotated[list[str], BeforeValidator(as_paths), Field(min_length=1)]


class DataConfig(Schema):
    train: Files
    valid: Annotated[float, Field(ge=0, lt=1)] | Files | None = 0.1
    test: Files | None = None
    energy_key: str | None = None
    forces_key: str | None = None
    stress_key: str | None = None
    virial_key: str | None = None
    reference_energies: dict[str, float] | Files | None = None

    @property
    def keys(self) -> LabelKeys:
        return LabelKeys(self.energy_key, self.forces_key, self.stress_key, self.virial_key)


class TrainingConfig(Schema):
    start_from: Annotated[str, BeforeValidator(as_text)] | None = None
    epochs: int | None = Field(None, ge=0)
    max_minutes: float | None = Field(None, gt=0)
    batch_size: int = Field(5, ge=1)
    seed: int = Field(0, ge=0, lt=2**63)
    dtype: Literal["float32", "float64"] = "float32"
    device: Literal["auto", "cpu", "cuda"] = "auto"
    optimizer: Literal["soap", "adam", "amsgrad"] = "soap"
    learning_rate: float = Field(0.02, gt=0)
    schedule: Literal["linear", "constant"] = "linear"
    gradient_clip: float | None = Field(1.0, gt=0)
    average_decay: float = Field(0.99, ge=0, lt=1)
    loss: Literal["mse", "mae", "norm"] = "mse"
    energy_per_atom: bool = True
    energy_weight: float = Field(300.0, ge=0)
    force_weight: float = Field(100.0, ge=0)
    stress_weight: float | None = Field(None, ge=0)
    late_energy_factor: float = Field(30.0, gt=0)


@dataclass(frozen=True)
class Config:
    data: DataConfig
    model: ModelOptions
    training: TrainingConfig
    output: Path
    start: TrainedModel | None = None  # what training.start_from names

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
    given = parse(TrainingConfig, sections["training"], "training")
    start = None if given.start_from is None else read_start(given.start_from, sections["model"])
    model = resolve_options(sections["model"]) if start is None else start.options
    training = with_defaults(given, model)
    output = values.get("output")
    if not isinstance(output, str | int | Path | None):
        raise MLIPError(f"'output' must be the path of a folder, not {output!r}.")
    folder = Path(f"runs/{model.architecture}" if output is None else str(output)).expanduser()
    if training.start_from is not None:
        require_outside(training.start_from, folder)
    return Config(parse(DataConfig, sections["data"], "data"), model, training, folder, start)


def with_defaults(given: TrainingConfig, model: ModelOptions) -> TrainingConfig:
    """Fill in the defaults that depend on the model or on other keys."""
    defaults = TrainingConfig(**model.training_defaults()).model_dump()
    if given.start_from is not None:
        defaults["learning_rate"] = round(FINE_TUNING_SHARE * defaults["learning_rate"], 9)
    values = defaults | given.model_dump(exclude_unset=True)
    if given.epochs is None and given.max_minutes is None:
        values |= DEFAULT_BUDGET
    return TrainingConfig(**values)


def suggest_top_level(key: str) -> str:
    schemas: list[tuple[str, type[Schema]]] = [("data", DataConfig), ("training", TrainingConfig)]
    schemas += [("model", architecture.options) for architecture in ARCHITECTURES.values()]
    for section, schema in schemas:
        if key in schema.key_names():
            return f"Did you mean '{section}.{key}'?"
    return suggest(key, ["data", "model", "training", "output"])


class Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, which YAML 1.1 does not, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"'{key.value}' is given twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+.0123456789"),
)


def read_config(path: PathLike) -> dict[str, Any]:
    try:
        values = yaml.load(read_text(path, "configuration file"), Loader)
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        place = f", line {mark.line + 1}" if mark else ""
        raise MLIPError(f"{path}{place}: not valid YAML: {problem or 'unreadable text'}.") from None
    if not isinstance(values, dict | None):
        raise MLIPError(
            f"{path} is not a configuration of keys and values. "
            f"If it holds your data, write data.train={path}."
        )
    return values or {}


def with_overrides(values: Mapping[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """Apply arguments such as `model.channels=64`. Values are YAML, or else plain text."""
    merged = dict(values)
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise MLIPError(
                f"'{override}' is not KEY=VALUE. Only the first argument can be a file."
            )
        *sections, last = key.split(".")
        target = merged
        for section in sections:
            target[section] = dict(require_mapping(target.get(section) or {}, section))
            target = target[section]
        target[last] = text if key == "output" else parse_value(text)
    return merged


def parse_value(text: str) -> Any:
    """YAML for numbers, flags, null, [lists] and {maps}; a path with '#' or ':' stays as it is."""
    if not re.fullmatch(r"[\w.+-]*|\[.*\]|\{.*\}", text):
        return text
    try:
        value = yaml.load(text, Loader)
    except yaml.YAMLError:
        return text
    return value if isinstance(value, bool | int | float | list | dict | None) else text
