"""The frozen form of the architectures that fit `TwoLayers`."""

from torch import Tensor, nn

from torchmlip.models.contract import Network, Output
from torchmlip.ops.graph import Graph
from torchmlip.ops.two_layers import TwoLayers


class FusedNetwork(Network):
    """`scales(vectors, graph)` gives a factor for each owned atom and layer."""

    def __init__(self, layers: TwoLayers, scales: nn.Module | None = None) -> None:
        super().__init__(layers.halo_width)
        self.layers = layers
        self.scales = scales

    def forward(self, vectors: Tensor, graph: Graph) -> Output:
        scales: Tensor | None = None
        if self.scales is not None:
            scales = self.scales(vectors, graph)
        energies, gradients = self.layers(vectors, graph, scales)
        return Output(energies, None, gradients)
