"""The architectures as trainable torch modules. docs/modules.md describes them."""

from torchmlip.nn.making import build, load

__all__ = ["build", "load"]
