"""One layer of NequIP. Features are a list, with [atoms, components, channels] for each irrep."""

import torch
from torch import Tensor, nn

from torchmlip.layers.linear import ACTIVATION_GAIN, Linear
from torchmlip.models.nequip.irreps import Irrep, LayerShape, Source
from torchmlip.models.nequip.options import NequIPOptions
from torchmlip.ops.activation import Activation
from torchmlip.ops.convolution import Convolution, EdgeWeights, Path
from torchmlip.ops.coupling import clebsch_gordan
from torchmlip.ops.exchange import Halo
from torchmlip.ops.graph import Graph

TANH_GAIN = 1.593  # gives tanh of a standard normal variable a mean square of 1


def scalar_bias(wanted: bool, irrep: Irrep, channels: int) -> nn.Parameter | None:
    has_bias = wanted and irrep.degree == 0 and not irrep.is_pseudo
    return nn.Parameter(torch.zeros(channels, dtype=torch.float64)) if has_bias else None


class Messages(nn.Module):
    """One irrep's sums over the edges: [owned, components, paths × channels] for each output."""

    def __init__(
        self, source: Source, outputs: list[Irrep], options: NequIPOptions, neighbors: float
    ) -> None:
        super().__init__()
        irrep, counts = source.irrep, [source.paths_into(output) for output in outputs]
        self.components = [output.components for output in outputs]
        self.rows = [size * count for size, count in zip(self.components, counts, strict=True)]
        self.widths = [count * irrep.channels for count in counts]
        self.up = Linear(irrep.channels, irrep.channels)
        self.bias = scalar_bias(options.bias, irrep, irrep.channels)
        self.halo = Halo()
        ends, paths = [output for _, output in source.paths], []
        for index, (degree, output) in enumerate(source.paths):
            place = outputs.index(output)
            first = sum(self.rows[:place]) + ends[:index].count(output)
            coupling = clebsch_gordan(irrep.degree, degree, output.degree) / neighbors
            paths.append(Path(0, first, coupling, counts[place]))
        self.convolution = Convolution(paths, options.cutoff)

    def sources(self, features: Tensor) -> Tensor:
        sources = self.up(features)
        return sources if self.bias is None else sources + self.bias

    def forward(
        self, features: Tensor, vectors: Tensor, weights: EdgeWeights, graph: Graph
    ) -> list[Tensor]:
        sums = self.convolution(self.halo(self.sources(features), graph), vectors, weights, graph)
        return [
            part.reshape(part.size(0), self.components[index], self.widths[index])
            for index, part in enumerate(sums.split(self.rows, 1))
        ]


class Update(nn.Module):
    """One output irrep, before the gates. The true scalars are followed by all the gates."""

    def __init__(self, shape: LayerShape, output: Irrep, bias: bool) -> None:
        super().__init__()
        inputs, width = [source.irrep for source in shape.sources], output.channels
        if output == shape.outputs[0]:
            width += sum(irrep.channels for irrep in shape.outputs if irrep.degree > 0)
        depth = sum(source.paths_into(output) * source.irrep.channels for source in shape.sources)
        self.linear = Linear(depth, width)
        self.bias = scalar_bias(bias, output, width)
        self.skip = Linear(output.channels, width) if output in inputs else None
        self.skipped = inputs.index(output) if output in inputs else 0

    def forward(self, sums: list[Tensor], features: list[Tensor]) -> Tensor:
        updated = self.linear(sums[0] if len(sums) == 1 else torch.cat(sums, 2))
        if self.skip is not None:
            updated = updated + self.skip(features[self.skipped])
        return updated if self.bias is None else updated + self.bias


class Layer(nn.Module):
    def __init__(self, shape: LayerShape, options: NequIPOptions, neighbors: float) -> None:
        super().__init__()
        outputs = shape.outputs
        self.messages = nn.ModuleList(
            Messages(source, outputs, options, neighbors) for source in shape.sources
        )
        self.updates = nn.ModuleList(Update(shape, output, options.bias) for output in outputs)
        self.activation, self.tanh_gain = Activation(ACTIVATION_GAIN), TANH_GAIN
        # Of the scalars, and then of each further irrep's gates. A pseudo-scalar has none.
        self.gate_widths = [x.channels * (x.degree > 0 or x == outputs[0]) for x in outputs]

    def forward(
        self, features: list[Tensor], vectors: Tensor, weights: list[EdgeWeights], graph: Graph
    ) -> list[Tensor]:
        sums = [
            messages(features[index], vectors, weights[index], graph)
            for index, messages in enumerate(self.messages)
        ]
        updated = [
            update([parts[index] for parts in sums], features)
            for index, update in enumerate(self.updates)
        ]
        gates = self.activation(updated[0]).split(self.gate_widths, 2)
        gated = [gates[0]]
        for index in range(1, len(updated)):
            if self.gate_widths[index] > 0:
                gated.append(updated[index] * gates[index])
            else:
                gated.append(self.tanh_gain * updated[index].tanh())
        return gated
