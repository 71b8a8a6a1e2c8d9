"""One layer of MABNet: attention, messages, and the updates of the atoms and the edges."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.models.mabnet.attention import Attention, affine
from torchmlip.models.mabnet.neighborhoods import Chosen, Listed, Neighborhoods
from torchmlip.models.mabnet.options import MABNetOptions
from torchmlip.ops.activation import Activation
from torchmlip.ops.exchange import Halo
from torchmlip.ops.graph import Graph, sum_by_index
from torchmlip.ops.slots import rows_at
from torchmlip.ops.tensors import TensorMessage, TensorOverlap

SILU_RMS = 0.6  # of a standard normal number's SiLU


class State(NamedTuple):
    scalars: Tensor  # [owned, channels]
    tensors: Tensor  # [owned, components, channels]
    edges: Tensor  # [edges, channels]


class Geometry(NamedTuple):
    graph: Graph
    edges: Listed  # each atom's first is to itself; the weights are the fading
    harmonics: Tensor  # [edges, 1 + components], from degree 0 on
    partners: Listed
    neighborhoods: Neighborhoods  # whose bonds are given among the listed edges


class ManyBodyValue(nn.Module):
    """What each atom sends to its neighbours, from its normalised scalars."""

    def __init__(self, options: MABNetOptions) -> None:
        super().__init__()
        channels, has_bonds = options.channels, options.body_order == 4
        self.is_pairwise = options.body_order == 2
        self.halo = Halo()
        self.on_atoms = Attention(options)
        self.on_bonds = Attention(options) if has_bonds else None
        self.fuse = None
        if has_bonds:
            self.fuse = nn.Sequential(
                nn.Linear(2 * channels, channels, dtype=torch.float64),
                Activation() if options.fuse_act == "silu" else nn.ReLU(),
                nn.Linear(channels, channels, dtype=torch.float64),
            )
        if self.fuse is not None and options.fuse_init == "unit":
            with torch.no_grad():  # torch draws them with a variance of 1 / (3 inputs)
                self.fuse.get_parameter("0.weight").mul_(math.sqrt(3))
                self.fuse.get_parameter("2.weight").mul_(math.sqrt(3) / SILU_RMS)

    def forward(self, x: Tensor, edges: Tensor, geometry: Geometry) -> Tensor:
        (atoms, bond_edges, bonds), listed = geometry.neighborhoods, geometry.partners
        table = self.halo(x, geometry.graph)
        # With two bodies, an atom's one partner multiplies by 1.
        partners = (
            torch.ones_like(x) if self.is_pairwise else table.index_select(0, listed.neighbors)
        )
        value = self.on_atoms(x, partners, listed, table, atoms)
        if self.on_bonds is not None and self.fuse is not None:
            table = self.halo(rows_at(edges, bond_edges), geometry.graph).flatten(0, 1)
            rows = nn.functional.pad(bonds.rows[:, 1:] + 1, [1, 0])  # the null key has row 0
            table, keys = nn.functional.pad(table, [0, 0, 1, 0]), Chosen(rows, bonds.weights)
            of_bonds = self.on_bonds(x, partners, listed, table, keys)
            value = self.fuse(torch.cat([value, of_bonds], 1))
        return value


class EdgeUpdate(nn.Module):
    """From the two ends' tensors, less their parts along the edge, degree by degree."""

    def __init__(self, options: MABNetOptions) -> None:
        super().__init__()
        channels = options.channels
        self.overlap = TensorOverlap(options.rejection == "per_degree")
        self.gate = nn.Sequential(affine(channels, channels), Activation())
        self.of_center, self.of_neighbor = (affine(channels, channels, False) for _ in range(2))

    def forward(self, state: State, all_tensors: Tensor, geometry: Geometry) -> Tensor:
        others, centers = self.of_neighbor(all_tensors), self.of_center(state.tensors)
        indices = [geometry.edges.neighbors, geometry.edges.offsets]
        return self.gate(state.edges) * self.overlap(others, centers, geometry.harmonics, indices)


class TensorUpdate(nn.Module):
    """Returns the changes of the scalars and the tensors."""

    def __init__(self, options: MABNetOptions, maps_tensors: bool) -> None:
        super().__init__()
        self.channels = channels = options.channels
        self.on_messages = affine(channels, 2 * channels)
        self.activation, self.message = Activation(), TensorMessage()
        self.on_tensors = affine(channels, 3 * channels, False) if maps_tensors else None
        self.on_sums = affine(channels, 3 * channels)

    def forward(
        self, tensors: Tensor, all_tensors: Tensor | None, messages: Tensor, geometry: Geometry
    ) -> tuple[Tensor, Tensor]:
        """Without `all_tensors`, the tensors are still zero."""
        edges, skipped = geometry.edges, self.channels if all_tensors is None else 0
        weight, bias = self.on_messages.weight[skipped:], self.on_messages.bias[skipped:]
        # The bias fades with the message. Else each edge would add a constant up to the cutoff.
        gates = nn.functional.linear(messages, weight).addmm_(edges.weights, bias[None])
        gates = self.activation(gates).unflatten(1, [bias.size(0) // self.channels, self.channels])
        change = self.message(
            all_tensors, gates, geometry.harmonics, [edges.neighbors, edges.offsets]
        )
        sums = sum_by_index(messages, edges.centers, tensors.size(0))
        tensor_gate, overlap_gate, scalars = self.on_sums(sums).split(self.channels, 1)
        if self.on_tensors is not None:
            if all_tensors is not None:
                first, second, third = self.on_tensors(tensors).split(self.channels, 2)
                scalars = torch.addcmul(scalars, (first * second).sum(1), overlap_gate)
                change = torch.addcmul(change, third, tensor_gate[:, None])
        return scalars, change


class Layer(nn.Module):
    """The tensors are zero in the first, so its maps of them are idle weights."""

    def __init__(self, options: MABNetOptions, index: int) -> None:
        super().__init__()
        channels, is_last = options.channels, index == options.layers - 1
        self.is_first = index == 0
        self.norm = nn.LayerNorm(channels, dtype=torch.float64)
        self.value = ManyBodyValue(options)
        self.halo = Halo()
        self.filter = nn.Sequential(affine(channels, channels), Activation())
        maps_tensors = options.equivariant and (options.idle_weights or not self.is_first)
        self.tensor_update = TensorUpdate(options, maps_tensors) if options.equivariant else None
        self.scalar_update = None if options.equivariant else affine(channels, channels)
        self.edge_update = EdgeUpdate(options) if maps_tensors and not is_last else None

    def forward(self, state: State, geometry: Geometry) -> State:
        scalars, tensors, edges = state
        values = self.halo(self.value(self.norm(scalars), edges, geometry), geometry.graph)
        listed = geometry.edges
        messages = values.index_select(0, listed.neighbors) * self.filter(edges) * listed.weights
        if self.scalar_update is not None:
            scalars = scalars + self.scalar_update(
                sum_by_index(messages, listed.centers, scalars.size(0))
            )
        if self.tensor_update is not None:
            all_tensors = None if self.is_first else self.halo(tensors, geometry.graph)
            changes = self.tensor_update(tensors, all_tensors, messages, geometry)
            scalars, tensors = scalars + changes[0], tensors + changes[1]
            if self.edge_update is not None and all_tensors is not None:
                edges = edges + self.edge_update(state, all_tensors, geometry)
        return State(scalars, tensors, edges)
