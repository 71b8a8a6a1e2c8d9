"""The architectures by name. A new one needs one line here."""

from collections.abc import Mapping
from typing import Any

from torchmlip.errors import MLIPError, suggest
from torchmlip.models.contract import Architecture
from torchmlip.models.gemnet import GEMNET_ARCHITECTURE
from torchmlip.models.ictp import ICTP_ARCHITECTURE
from torchmlip.models.leignn import LEIGNN_ARCHITECTURE
from torchmlip.models.mabnet import MABNET_ARCHITECTURE
from torchmlip.models.mace import MACE_ARCHITECTURE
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
}


def resolve_options(
    values: Any, former: Mapping[str, Mapping[str, Any]] | None = None
) -> ModelOptions:
    """The `model` section of a configuration, with its preset filled in.

    `former` holds, by architecture, what the presets meant when an older configuration was written.
    """
    given = with_lower_case_keys(require_mapping(values, "model"))
    name = str(given.get("architecture", DEFAULT_ARCHITECTURE)).lower()
    if name not in ARCHITECTURES:
        raise MLIPError(f"Unknown architecture '{name}'. {suggest(name, ARCHITECTURES)}")
    architecture = ARCHITECTURES[name]
    values = {"preset": "small", **in_usual_case(architecture.options, given), "architecture": name}
    preset = {**architecture.presets.get(str(values["preset"]), {}), **(former or {}).get(name, {})}
    return parse(architecture.options, architecture.options.expanded(values, preset), "model")
