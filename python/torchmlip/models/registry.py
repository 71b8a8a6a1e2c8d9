"""The architectures by name. A new one needs one line here."""

import math
from typing import Any

from torchmlip.errors import MLIPError, suggest
from torchmlip.models.contract import Architecture
from torchmlip.models.gemnet import GEMNET_ARCHITECTURE
from torchmlip.models.ictp import ICTP_ARCHITECTURE
from torchmlip.models.leignn import LEIGNN_ARCHITECTURE
from torchmlip.models.mabnet import MABNET_ARCHITECTURE
from torchmlip.models.mace import MACE_ARCHITECTURE
from torchmlip.models.nequip import NEQUIP_ARCHITECTURE
from torchmlip.models.options import ModelOptions
from torchmlip.models.pace import PACE_ARCHITECTURE
from torchmlip.schema import in_usual_case, parse, require_mapping, with_lower_case_keys

DEFAULT_ARCHITECTURE = "pace"
ARCHITECTURES: dict[str, Architecture] = {
    "pace": PACE_ARCHITECTURE,
    "ictp": ICTP_ARCHITECTURE,
    "gemnet": GEMNET_ARCHITECTURE,
    "mabnet": MABNET_ARCHITECTURE,
    "leignn": LEIGNN_ARCHITECTURE,
    "mace": MACE_ARCHITECTURE,
    "nequip": NEQUIP_ARCHITECTURE,
}


# Up to which version of the configuration some options meant other values, and for which preset.
FORMER_OPTIONS: list[tuple[int, str, str | None, dict[str, Any]]] = [
    (1, "mabnet", None, {"logit_cap": None}),
    (2, "mabnet", None, {"idle_weights": True, "fuse_init": "torch"}),
    (2, "mabnet", "small", {"layers": 2}),
]


def resolve_options(values: Any, version: float = math.inf) -> ModelOptions:
    """The `model` section of a configuration of that version, with its preset filled in."""
    given = with_lower_case_keys(require_mapping(values, "model"))
    name = str(given.get("architecture", DEFAULT_ARCHITECTURE)).lower()
    if name not in ARCHITECTURES:
        raise MLIPError(f"Unknown architecture '{name}'. {suggest(name, ARCHITECTURES)}")
    architecture = ARCHITECTURES[name]
    given = architecture.options.without_aliases(given)
    values = {"preset": "small", **in_usual_case(architecture.options, given), "architecture": name}
    preset = dict(architecture.presets.get(str(values["preset"]), {}))
    for last, of_architecture, of_preset, meant in FORMER_OPTIONS:
        if version <= last and of_architecture == name and of_preset in (None, values["preset"]):
            preset |= meant
    return parse(architecture.options, architecture.options.expanded(values, preset), "model")
