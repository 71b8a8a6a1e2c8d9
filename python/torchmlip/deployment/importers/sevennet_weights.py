"""Setting the weights of our NequIP so that it computes what a checkpoint of SevenNet does.

A checkpoint holds only numbers, so their order and scale follow from the conventions of e3nn.
"""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torchmlip.deployment.importers.common import assign, assign_perceptron
from torchmlip.deployment.importers.e3nn_layers import coupling_sign
from torchmlip.layers.linear import ACTIVATION_GAIN
from torchmlip.models.nequip.irreps import Irrep, LayerShape, layer_shapes
from torchmlip.models.nequip.layer import Layer, Messages, Update
from torchmlip.models.nequip.network import NequIP
from torchmlip.models.nequip.radial import RadialFunctions, RadialNetwork

SILU_GAIN = 1.6791767923989418  # e3nn's, which it estimates from seeded random numbers
Route = tuple[Irrep, int, Irrep]  # a path: its source, its harmonic's degree and its output


class Checkpoint:
    """A fidelity enters some linear maps as further scalar inputs, and so becomes their bias.

    Args:
        is_sorted: Whether the radial outputs are ordered by their paths' output, as from 0.11 on.
    """

    def __init__(
        self, config: dict[str, Any], weights: dict[str, Any], fidelity: str | None, is_sorted: bool
    ) -> None:
        self.config, self.is_sorted = config, is_sorted
        self.weights = {name: x.double() for name, x in weights.items()}
        self.fidelity = config["_modal_map"][fidelity] if fidelity else 0
        self.element_count = len(config["_type_map"])

    def takes_fidelity(self, key: str) -> bool:
        return bool(key and self.config.get("use_modality") and self.config.get(f"use_modal_{key}"))

    def linear(
        self, name: str, shapes: Sequence[tuple[int, int]], modal_key: str = ""
    ) -> tuple[list[Tensor], Tensor]:
        """The matrix of each degree, from its inputs and outputs, and the scalars' bias."""
        extra = len(self.config["_modal_map"]) if self.takes_fidelity(modal_key) else 0
        shapes = [*shapes, (extra, shapes[0][1])]
        pieces = self.weights[f"{name}.linear.weight"].split([math.prod(x) for x in shapes])
        *blocks, modal = (piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True))
        scales = [(len(x) + extra * (degree == 0)) ** -0.5 for degree, x in enumerate(blocks)]
        bias = modal[self.fidelity] * scales[0] if extra else modal.sum(0)
        return [block * scale for block, scale in zip(blocks, scales, strict=True)], bias

    def by_element(self, name: str) -> Tensor:
        values = self.weights[f"rescale_atomic_energy.{name}"]
        return (values[self.fidelity] if values.dim() == 2 else values).expand(self.element_count)

    def denominator(self, index: int) -> float:
        return float(self.weights[f"{index}_convolution.denominator"])

    def readout(self, channels: int) -> tuple[Tensor, float]:
        """Its two linear maps as one, and a constant."""
        hidden = channels // 2
        (first,), bias = self.linear("reduce_input_to_hidden", [(channels, hidden)], "output_block")
        (second,), _ = self.linear("reduce_hidden_to_energy", [(hidden, 1)])
        return first @ second, float(bias @ second)

    def assign_to(self, network: NequIP, kept: Tensor, head: Tensor, neighbors: float) -> None:
        """`kept` are rows of its elements; `neighbors` is what our layers divide by."""
        functions = cast(RadialFunctions, network.radial.functions)
        if (frequencies := self.weights.get("edge_embedding.basis_function.coeffs")) is not None:
            functions.frequencies.copy_(frequencies.view_as(functions.frequencies))
        shape = (self.element_count, network.embedding.size(1))
        (embedding,), bias = self.linear("onehot_to_feature_x", [shape], "node_embedding")
        # Fine-tuning wants weights of about 1, so the first layer's maps take this factor.
        gain = self.element_count**-0.5
        network.embedding.copy_((embedding[kept] + bias) / gain)
        for index, layer_shape in enumerate(layer_shapes(network.options)):
            radial = cast(RadialNetwork, functions.networks[index])
            self.assign_radial(index, radial, layer_shape, functions.cutoff, neighbors)
            self.assign_layer(index, cast(Layer, network.layers[index]), layer_shape, gain)
            gain = SILU_GAIN / ACTIVATION_GAIN
        assign(network.head, head * gain)

    def assign_layer(self, index: int, layer: Layer, shape: LayerShape, gain: float) -> None:
        """Their input is `gain` times ours."""
        inputs, updates = [x.irrep for x in shape.sources], cast(list[Update], layer.updates)
        squares = [(x.channels, x.channels) for x in inputs]
        ups, bias = self.linear(f"{index}_self_interaction_1", squares, "self_inter_intro")
        for part, matrix in zip(cast(list[Messages], layer.messages), ups, strict=True):
            assign(part.up, matrix * gain)
            if part.bias is not None:
                part.bias.copy_(bias)

        sizes = [cast(tuple[int, int], x.linear.weight.shape) for x in updates]
        downs, bias = self.linear(f"{index}_self_interaction_2", sizes, "self_inter_outro")
        for update, matrix in zip(updates, downs, strict=True):
            assign(update.linear, matrix)
            if update.bias is not None:
                update.bias.copy_(bias)

        skips = [update.skip for update in updates if update.skip is not None]
        sizes = [cast(tuple[int, int], skip.weight.shape) for skip in skips]
        matrices, _ = self.linear(f"{index}_self_connection_intro", sizes)
        for skip, matrix in zip(skips, matrices, strict=True):
            assign(skip, matrix * gain)

    def assign_radial(
        self, index: int, radial: RadialNetwork, shape: LayerShape, cutoff: float, neighbors: float
    ) -> None:
        name, matrices = f"{index}_convolution", []
        for number in range(len(self.config["weight_nn_hidden_neurons"]) + 1):
            weight = self.weights[f"{name}.weight_nn.layer{number}.weight"]
            # Their Bessel functions have the factor 2 / cutoff, and ours its root.
            gain = SILU_GAIN if number else math.sqrt(2 / cutoff)
            matrices.append(weight * gain / math.sqrt(len(weight)))
        assign_perceptron(radial.hidden, matrices[:-1])

        routes = [(irrep, *path) for irrep, paths in shape.sources for path in paths]
        if self.is_sorted:
            routes.sort(key=lambda route: route[2].degree)
        last = matrices[-1] * neighbors / self.denominator(index)
        columns = dict(zip(routes, last.split([x[0].channels for x in routes], 1), strict=True))
        for head, (irrep, paths) in zip(radial.heads, shape.sources, strict=True):
            own = [(irrep, *path) for path in paths]
            assign(head, torch.cat([columns[x] * self.sign(name, x) for x in own], 1))

    def sign(self, convolution: str, route: Route) -> float:
        """Of their coupling over ours. It has changed between versions of e3nn."""
        degrees = (route[0].degree, route[1], route[2].degree)
        if 0 in degrees:
            return 1.0
        key = "{}.convolution._compiled_main_left_right._w3j_{}_{}_{}".format(convolution, *degrees)
        return math.copysign(1.0, coupling_sign(self.weights[key], *degrees))
