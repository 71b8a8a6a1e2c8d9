"""NequIP (Batzner et al.), in the form of SevenNet. docs/nequip.md describes it."""

from torchmlip.models.contract import Architecture
from torchmlip.models.nequip.network import NequIP
from torchmlip.models.nequip.options import PRESETS, NequIPOptions

NEQUIP_ARCHITECTURE = Architecture(NequIPOptions, PRESETS, NequIP)
