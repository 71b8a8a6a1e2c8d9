"""GemNet (Gasteiger, Becker and Günnemann). docs/gemnet.md describes it."""

from torchmlip.models.contract import Architecture
from torchmlip.models.gemnet.network import GemNet
from torchmlip.models.gemnet.options import PRESETS, GemNetOptions

GEMNET_ARCHITECTURE = Architecture(GemNetOptions, PRESETS, GemNet)
