"""One layer of LEIGNN: distribute, message, update and aggregate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.models.leignn.options import LEIGNNOptions
from torchmlip.ops.activation import Activation
from torchmlip.ops.convolution import EdgeWeights
from torchmlip.ops.exchange import AllReduce, Halo
from torchmlip.ops.graph import Graph, owned_species, sum_by_index
from torchmlip.ops.message import Message


class State(NamedTuple):
    """With a row for each atom, element or structure."""

    scalars: Tensor  # [rows, channels]
    vectors: Tensor  # [rows, 3, channels]


def vector_map(inputs: int, outputs: int) -> nn.Linear:
    return nn.Linear(inputs, outputs, bias=False, dtype=torch.float64)


class TwoMaps(nn.Module):
    """An affine map, σ = SiLU / 0.6, and another affine map."""

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.activation = Activation(1 / 0.6)
        self.first = nn.Linear(inputs, hidden, dtype=torch.float64)
        self.second = nn.Linear(hidden, outputs, dtype=torch.float64)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.activation(self.first(x)))


class StateMixer(nn.Module):
    """Updates one state from another: the atoms' from the global node's, or the reverse."""

    def __init__(self, channels: int, has_vectors: bool = True) -> None:
        super().__init__()
        self.on_scalars = TwoMaps(2 * channels, channels, channels)
        self.on_vectors = vector_map(channels, channels) if has_vectors else None

    def forward(self, target: State, other: State) -> State:
        change = self.on_scalars(torch.cat([target.scalars, other.scalars], 1))
        vectors = target.vectors
        if self.on_vectors is not None:
            vectors = vectors + self.on_vectors(vectors + other.vectors)
        return State(target.scalars + self.on_scalars.activation(change), vectors)


class StructureMeans(nn.Module):
    """[structures, width] from [owned, width], over all ranks and summed in float64."""

    def __init__(self) -> None:
        super().__init__()
        self.all_reduce = AllReduce()

    def forward(self, rows: Tensor, graph: Graph) -> Tensor:
        counted = nn.functional.pad(rows.double(), [0, 1], value=1.0)
        sums = self.all_reduce(sum_by_index(counted, graph.structures, graph.structure_count))
        return (sums[:, :-1] / sums[:, -1:].clamp(min=1.0)).to(rows.dtype)


class Update(nn.Module):
    """Mixes an atom's scalars and vectors. It has the maps V and U, and the gates p, t and q.

    Where no one reads the new vectors there is no q, and a U only if the `painn` rule needs it.
    """

    def __init__(self, options: LEIGNNOptions, keeps_vectors: bool) -> None:
        super().__init__()
        self.channels = channels = options.channels
        self.is_painn = options.update == "painn"
        self.keeps_vectors = keeps_vectors
        self.norm_eps = options.norm_eps
        self.on_vectors = vector_map(channels, channels * (1 + (keeps_vectors or self.is_painn)))
        self.on_scalars = TwoMaps(2 * channels, channels, channels * (2 + keeps_vectors))

    def forward(self, atoms: State) -> State:
        scalars, vectors = atoms
        mapped = self.on_vectors(vectors).split(self.channels, 2)
        norms = (mapped[0].square().sum(1) + self.norm_eps).sqrt()
        gates = self.on_scalars(torch.cat([scalars, norms], 1)).split(self.channels, 1)
        if self.is_painn:
            overlaps = (mapped[0] * mapped[1]).sum(1)
            factor = 1 / math.sqrt(2.0 * self.channels)
            scalars = torch.addcmul(scalars, gates[1], overlaps, value=factor)
        else:
            scalars = torch.addcmul(scalars, gates[1].tanh(), scalars)
        if self.keeps_vectors:
            vectors = torch.addcmul(vectors, gates[2][:, None], mapped[1])
        return State(torch.add(scalars, gates[0], alpha=math.sqrt(0.5)), vectors)


class Layer(nn.Module):
    """The first takes a row for each element, so it needs no exchange. Its vectors are zero."""

    def __init__(self, options: LEIGNNOptions, index: int) -> None:
        super().__init__()
        self.channels = channels = options.channels
        self.is_first, is_last = index == 0, index == options.layers - 1
        self.distribute = StateMixer(channels, not self.is_first) if options.global_node else None
        self.gates = TwoMaps(channels, channels // 2, channels * (2 if self.is_first else 3))
        self.halo = Halo()
        self.message = Message(options.cutoff, has_vectors=not self.is_first)
        self.update = Update(options, keeps_vectors=not (is_last and options.conservative))
        self.means = StructureMeans()
        self.aggregate = StateMixer(channels) if options.global_node and not is_last else None

    def sources(self, atoms: State, node: State, structures: Tensor) -> tuple[State, Tensor]:
        """The state once the global node has been distributed, and a^s ‖ a^u ‖ a^v ∘ v."""
        if self.distribute is not None:
            atoms = self.distribute(atoms, State(node[0][structures], node[1][structures]))
        gates = self.gates(atoms.scalars).unflatten(1, [-1, self.channels])
        if self.is_first:
            return atoms, gates
        plain, on_vectors = gates.split([2, 1], 1)
        return atoms, torch.cat([plain, on_vectors * atoms.vectors], 1)

    def forward(
        self, atoms: State, node: State, vectors: Tensor, filters: EdgeWeights, graph: Graph
    ) -> tuple[State, State]:
        if self.is_first:  # all structures' global nodes are still the same
            atoms, sources = self.sources(atoms, node, graph.species.new_zeros(len(atoms.scalars)))
            species = owned_species(graph)
            atoms = State(atoms.scalars.index_select(0, species), atoms.vectors[:1])
            sources = sources.index_select(0, graph.species)
        else:
            atoms, sources = self.sources(atoms, node, graph.structures)
            sources = self.halo(sources, graph)
        on_scalars, on_vectors = self.message(sources, vectors, filters, graph).split([1, 3], 1)
        scalars = (atoms.scalars + on_scalars.squeeze(1)) * math.sqrt(0.5)
        atoms = self.update(State(scalars, atoms.vectors + on_vectors))
        if self.aggregate is not None:
            means = self.means(torch.cat([atoms.scalars, atoms.vectors.flatten(1)], 1), graph)
            mean_scalars, mean_vectors = means.split([self.channels, 3 * self.channels], 1)
            node = self.aggregate(node, State(mean_scalars, mean_vectors.unflatten(1, [3, -1])))
        return atoms, node
