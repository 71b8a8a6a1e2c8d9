"""What PACE, MACE and ICTP share before they are frozen."""

from torch import Tensor, nn

from torchmlip.models.contract import Network
from torchmlip.models.options import TensorProductOptions
from torchmlip.nn.edge_weights import RadialWeights
from torchmlip.nn.freezing import FreezeTarget
from torchmlip.ops.graph import Graph

READOUT_WIDTH = 16


class TensorProductNetwork(Network):
    """Layers of a convolution and a product basis, whose weights all come from `self.radial`."""

    def __init__(self, options: TensorProductOptions, radial: RadialWeights) -> None:
        super().__init__(halo_width=(options.hidden_l + 1) ** 2 * options.channels)
        self.density_scale = options.density_scale
        self.radial = radial

    def convolutions(self) -> list[nn.Module]:
        """In the order of the radial functions."""
        raise NotImplementedError

    def fused(self, target: FreezeTarget) -> nn.Module | None:
        """The whole network as one operator, if its options allow that."""
        raise NotImplementedError

    def calibrate_(self, vectors: Tensor, graph: Graph) -> None:
        if self.density_scale is not None:
            self.radial.calibrate_(
                self.convolutions(), lambda: self(vectors, graph), self.density_scale
            )

    def frozen(self, target: FreezeTarget) -> nn.Module:
        return self.fused(target) or super().frozen(target)
