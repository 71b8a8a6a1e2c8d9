"""Writes configuration.md from the schemas that check a configuration. `make docs` runs it."""

import json
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from torchmlip.learning.settings import LearnSettings
from torchmlip.models.contract import Architecture, Statistics
from torchmlip.models.options import ModelOptions
from torchmlip.models.registry import ARCHITECTURES, DEFAULT_ARCHITECTURE, resolve_options
from torchmlip.schema import Schema
from torchmlip.training.config import CONFIG_VERSION
from torchmlip.training.settings import DataConfig, TrainingConfig

PAGE = Path(__file__).parents[1] / "configuration.md"
TITLES = {"gemnet": "GemNet", "mabnet": "MABNet", "nequip": "NequIP"}  # the others are in capitals
THREE_ELEMENTS = Statistics(
    elements=["H", "C", "O"], mean_neighbors=1, energy_scale=1, reference_energies=[0, 0, 0]
)
KINDS = {"boolean": "true, false", "string": "text", "object": "map"}
UNSTATED_DEFAULTS = {"config_type_weights": "{}", "l_max": "from `channels`"}  # not in a schema
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
INTRODUCTION = f"""\
# Configuration

<!-- Written by tools/write_configuration.py. Change the schemas, and run `make docs`. -->

This page lists every key of [`mlip train`](training.md) and [`mlip learn`](learning.md). The keys
are grouped in sections. Give them in a YAML file, or on the command line as `section.key=value`.
Only `data.train` is required. An unknown key is an error that suggests the nearest one.
[Units, signs and words](conventions.md#words) explains the terms.

Two keys stand outside the sections:

| Key | Default | Meaning |
|---|---|---|
| `output` | `runs/<architecture>` | The run folder |
| `format_version` | {CONFIG_VERSION} | An older number brings that version's defaults |"""


def spelled(value: Any) -> str:
    return f"`{value}`" if isinstance(value, str) else json.dumps(value)


def allowed(key: Mapping[str, Any]) -> str:
    """In words, from the key's JSON schema."""
    if "anyOf" in key:
        return "; ".join(map(allowed, key["anyOf"]))
    if "enum" in key or "const" in key:
        return ", ".join(map(spelled, key.get("enum") or [key["const"]]))
    if key["type"] == "array":
        return "list of numbers" if key["items"]["type"] != "string" else "text or list"
    if "minimum" in key and key.get("maximum", 1e9) < 1e9:
        return f"{key['minimum']} to {key['maximum']}"
    bounds = (f"{sign} {key[name]}" for name, sign in BOUNDS.items() if key.get(name, 1e9) < 1e9)
    return f"{KINDS.get(key['type'], key['type'])} {', '.join(bounds)}".strip()


def table(titles: Collection[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (titles, *rows)]
    return "\n".join([lines[0], "|---" * len(titles) + "|", *lines[1:]])


def keys_of(schema: type[Schema]) -> dict[str, dict[str, Any]]:
    return schema.model_json_schema()["properties"]


def key_table(keys: Mapping[str, Mapping[str, Any]], preset_keys: Collection[str] = ()) -> str:
    def default(name: str) -> str:
        if "default" not in keys[name]:
            return "by preset" if name in preset_keys else UNSTATED_DEFAULTS.get(name, "required")
        return "by preset, else " * (name in preset_keys) + spelled(keys[name]["default"])

    rows = [
        (f"`{name}`", allowed(key), default(name), " ".join(key["description"].split()))
        for name, key in keys.items()
    ]
    return table(("Key", "Values", "Default", "Meaning"), rows)


def architecture_section(name: str, architecture: Architecture) -> list[str]:
    shared, title = keys_of(ModelOptions), TITLES.get(name, name.upper())
    own = {key: x for key, x in keys_of(architecture.options).items() if x != shared.get(key)}
    presets = []
    for preset, values in architecture.presets.items():
        options = resolve_options({"architecture": name, "preset": preset})
        count = sum(x.numel() for x in architecture.network(options, THREE_ELEMENTS).parameters())
        pairs = (f"`{key}: {spelled(value).strip('`')}`" for key, value in values.items())
        presets.append((f"`{preset}`", ", ".join(pairs), f"{count:,}"))
    aliases = (
        f" `{x}` is an older name of `{key}`." for x, key in architecture.options.aliases.items()
    )
    return [
        f"### {title}",
        f"[The page on {title}]({name}.md) has the equations.{''.join(aliases)}",
        table(("Preset", "Sets", "Parameters for three elements"), presets),
        key_table(own, architecture.presets["small"]),
    ]


def page() -> str:
    data, model = keys_of(DataConfig), keys_of(ModelOptions)
    first = {name: data.pop(name) for name in DataConfig.__annotations__}
    model["architecture"] |= {"enum": list(ARCHITECTURES), "default": DEFAULT_ARCHITECTURE}
    parts = [
        INTRODUCTION,
        "## data",
        key_table(first),
        "The next keys say how to read the files. Most are also flags of `mlip data` and\n"
        "`mlip eval`: `data.energy_unit` is `--energy-unit`.",
        key_table(data),
        "## training",
        key_table(keys_of(TrainingConfig)),
        "## learn",
        "The keys of [`mlip learn`](learning.md), which takes them in place of `data`.",
        key_table(keys_of(LearnSettings)),
        "## model",
        "These keys apply to every architecture. Each architecture adds its own, below.",
        key_table(model),
    ]
    for name, architecture in ARCHITECTURES.items():
        parts += architecture_section(name, architecture)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
