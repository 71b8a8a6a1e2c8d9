"""LEIGNN (Yang, Wang, Li, Lv, Chen and Shen). docs/leignn.md describes it."""

from torchmlip.models.contract import Architecture
from torchmlip.models.leignn.network import LEIGNN
from torchmlip.models.leignn.options import PRESETS, LEIGNNOptions

LEIGNN_ARCHITECTURE = Architecture(LEIGNNOptions, PRESETS, LEIGNN)
