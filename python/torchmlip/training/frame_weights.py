"""Each frame's weights in the loss: from its `config_type`, and from MACE's keys."""

import math
from dataclasses import replace

from torchmlip.data.frames import Frame, Labels
from torchmlip.errors import MLIPError
from torchmlip.training.settings import DataConfig

OVERALL_KEY = "config_weight"
LABEL_KEYS = (
    ("config_energy_weight",),
    ("config_forces_weight",),
    ("config_stress_weight", "config_virials_weight"),  # the first that the frame has
)
UNTYPED = "Default"  # MACE's name for frames without a config_type


def weighted(frame: Frame, data: DataConfig) -> Frame:
    """A label of weight 0 is taken out, so that it has no say in the reference energies either."""
    info = {key.lower(): x for key, x in frame.atoms.info.items()} if data.frame_weights else {}

    def read(*keys: str) -> float:
        key = next((key for key in keys if key in info), keys[0])
        try:
            weight = float(info.get(key, 1.0))
        except (TypeError, ValueError):
            weight = math.nan
        if not 0 <= weight < math.inf:
            raise MLIPError(
                f"{frame.origin}: {key} is {info[key]!r}. Give a number that is 0 or more."
            )
        return weight

    overall = read(OVERALL_KEY) * data.config_type_weights.get(frame.config_type or UNTYPED, 1.0)
    energy, forces, stress = (overall * read(*keys) for keys in LABEL_KEYS)
    weights = (energy, forces, stress)
    kept = (label if weight else None for label, weight in zip(frame.labels, weights, strict=True))
    return replace(frame, labels=Labels._make(kept), weights=weights)
