"""ICTP (Zaverkin, Alesiani, Maruyama, Errica and others). docs/ictp.md describes it."""

from torchmlip.models.contract import Architecture
from torchmlip.models.ictp.network import ICTP
from torchmlip.models.ictp.options import PRESETS, ICTPOptions

ICTP_ARCHITECTURE = Architecture(ICTPOptions, PRESETS, ICTP)
