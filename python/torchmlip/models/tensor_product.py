"""What PACE, MACE and ICTP share."""

from torch import Tensor, nn

from torchmlip.layers.edge_weights import RadialWeights
from torchmlip.models.contract import Network
from torchmlip.models.options import TensorProductOptions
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

    def descriptor_modules(self) -> list[nn.Module]:
        return [x for name, x in self.named_modules() if name.endswith(".product")]

    def calibrate_(self, vectors: Tensor, graph: Graph) -> None:
        if self.density_scale is not None:
            self.radial.calibrate_(
                self.convolutions(), lambda: self(vectors, graph), self.density_scale
            )
