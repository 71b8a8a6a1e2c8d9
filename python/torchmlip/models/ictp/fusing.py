"""An ICTP of two layers as one fused operator."""

from typing import TYPE_CHECKING, cast

from torchmlip.models.fused import FusedNetwork, ResidualLayer, fuse_residual_layers
from torchmlip.nn.freezing import FreezeTarget
from torchmlip.nn.linear import matrices_of

if TYPE_CHECKING:
    from torchmlip.models.ictp.network import ICTP, Layer


def fuse(network: "ICTP", target: FreezeTarget) -> FusedNetwork | None:
    """None if there are no tables, or not two layers."""
    splines = network.radial.splines(target) if len(network.layers) == 2 else None
    if splines is None:
        return None
    layers = cast("list[Layer]", list(network.layers))
    first, second = (
        ResidualLayer(
            layer.convolution,
            tables,
            layer.linear.matrices(),
            layer.linear.apply_to.counts,
            layer.product,
            layer.mix.matrices(),
            matrices_of(layer.head),
        )
        for layer, tables in zip(layers, splines, strict=True)
    )
    sources, rows = layers[0].of_elements(network.embedding.matrix())
    up, skip = layers[1].up.matrices(), layers[1].skip.matrices()
    return FusedNetwork(fuse_residual_layers(first, second, sources, rows, up, skip, target))
