"""MACE (Batatia, Kovács, Simm, Ortner and Csányi). docs/mace.md describes it."""

from torchmlip.models.contract import Architecture
from torchmlip.models.mace.network import MACE
from torchmlip.models.mace.options import PRESETS, MACEOptions

MACE_ARCHITECTURE = Architecture(MACEOptions, PRESETS, MACE)
