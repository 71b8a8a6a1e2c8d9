"""MABNet (Rao, Xu, Wei, Chen, Yang and Yang). docs/mabnet.md describes it."""

from torchmlip.models.contract import Architecture
from torchmlip.models.mabnet.network import MABNet
from torchmlip.models.mabnet.options import PRESETS, MABNetOptions

MABNET_ARCHITECTURE = Architecture(MABNetOptions, PRESETS, MABNet)
