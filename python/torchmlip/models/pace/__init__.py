"""PACE (Xu, Yu, Bohde and Ji). docs/pace.md describes it."""

from torchmlip.models.contract import Architecture
from torchmlip.models.pace.network import PACE
from torchmlip.models.pace.options import PRESETS, PACEOptions

PACE_ARCHITECTURE = Architecture(PACEOptions, PRESETS, PACE)
