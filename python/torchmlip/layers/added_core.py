"""The short-range form of format version 1, and of imported MACE models. Never change its numbers.

A ZBL core is added to the network. Two safeguards may join it. With a *soft minimum*, a length r
below its pair's floor f is shown to the network as f − w tanh((f − r) / w). With a *density
barrier*, an atom's energy passes to h·x + its base, as its contact density x grows from 1 to 1.5
times a limit. layers/handover.py has the form of new models, with the same methods.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.layers.elements import radii_of
from torchmlip.layers.zbl import SCREENING, zbl_constants
from torchmlip.ops.contacts import CloseEdges, of_edges, pair_table
from torchmlip.ops.density import Density
from torchmlip.ops.envelope import envelope
from torchmlip.ops.graph import Graph, owned_species, with_energy_weights
from torchmlip.ops.library import keep_constants
from torchmlip.ops.repulsion import Repulsion
from torchmlip.plan.steps import Plan

RANGE_OVER_FLOOR = 1.05  # of the core
LEAST_RANGE = 0.6  # of the core, in sums of covalent radii
CONTACT_MARGIN = 0.6  # of the floor: how far above it a neighbour starts to count


def contact_density(elements: list[str], floors: Mapping[str, float], cutoff: float) -> Density:
    """A neighbour at its floor counts as 1. Pairs without a floor do not count."""
    table = pair_table(elements, floors)
    ranges = ((1 + CONTACT_MARGIN) * table).clamp(max=cutoff)
    return Density(ranges, torch.where(table > 0, 1 / (CONTACT_MARGIN * table), 0.0))


class Lifted(NamedTuple):
    vectors: Tensor  # [edges, 3], for the network
    close: Tensor  # the edges that were changed
    jacobians: Tensor  # [close, 3, 3], symmetric


class SoftMinimum(nn.Module):
    """A length r below the floor f becomes f − w tanh((f − r) / w), with w = `depth` × f."""

    def __init__(self, floors: Tensor) -> None:
        super().__init__()
        self.depth = 0.05
        self.close_edges = CloseEdges(floors)

    def forward(self, vectors: Tensor, graph: Graph) -> Lifted | None:
        close = self.close_edges(vectors, graph)
        if close.numel() == 0:
            return None
        floors = of_edges(self.close_edges.limits, graph, close)[:, None]
        lengths = torch.linalg.vector_norm(vectors[close], dim=1, keepdim=True)
        units = vectors[close] / lengths
        sunk = torch.tanh((floors - lengths) / (self.depth * floors))
        seen = floors * (1 - self.depth * sunk)
        across, along = (seen / lengths)[:, None], (1 - sunk.square())[:, None]
        identity = torch.eye(3, dtype=vectors.dtype, device=vectors.device)
        jacobians = across * identity + (along - across) * units[:, None] * units[:, :, None]
        return Lifted(vectors.index_copy(0, close, seen * units), close, jacobians)


class BarrierSwitch(NamedTuple):
    loads: Tensor  # [owned], the density over its limit
    kept: Tensor  # [owned], the network's share of the energy
    slopes: Tensor  # [owned], of `kept` by `loads`


class DensityBarrier(nn.Module):
    """From a load of 1 to 1 + `width`, an atom's energy passes smoothly to `height` × load."""

    bases: Tensor  # [elements], eV; added to the barrier

    def __init__(self, density: Density, limit: float, height: float) -> None:
        super().__init__()
        self.density, self.limit, self.height = density, limit, height
        self.width = 0.5
        keep_constants(self, bases=torch.zeros_like(density.by_pair[0, :, 0]))

    def forward(self, vectors: Tensor, graph: Graph) -> BarrierSwitch | None:
        density = self.density(vectors, graph)
        if density.numel() == 0 or bool(density.max() <= self.limit):
            return None
        loads = density / self.limit
        x = ((loads - 1) / self.width).clamp(0.0, 1.0)
        return BarrierSwitch(loads, envelope(x, 3), -30 / self.width * (x * (1 - x)) ** 2)

    def blended(
        self, switch: BarrierSwitch, energies: Tensor, vectors: Tensor, graph: Graph
    ) -> tuple[Tensor, Tensor]:
        """The atoms' energies from the network's, and the gradient through their density."""
        loads, kept, slopes = switch
        barrier = self.height * loads + self.bases[owned_species(graph)]
        grad_density = (slopes * (energies - barrier) + (1 - kept) * self.height) / self.limit
        gradients = grad_density[graph.centers, None] * self.density.gradients(vectors, graph)
        return kept * energies + (1 - kept) * barrier, gradients


class Shown(NamedTuple):
    vectors: Tensor
    graph: Graph
    lifted: Lifted | None
    switch: BarrierSwitch | None


class AddedCore(Repulsion):
    """Without `floors`, the core fades out at the sum of the two covalent radii."""

    def __init__(
        self,
        elements: list[str],
        cutoff: float,
        order: int,
        floors: Mapping[str, float],
        lifts: bool,
        barrier: DensityBarrier | None,
    ) -> None:
        radii, table = radii_of(elements), pair_table(elements, floors)
        ranges = radii[:, None] + radii
        if floors:
            ranges = torch.maximum(RANGE_OVER_FLOOR * table, LEAST_RANGE * ranges)
        by_pair = torch.cat([ranges.clamp(max=cutoff)[..., None], zbl_constants(elements)], -1)
        super().__init__(by_pair, by_pair.new_tensor(SCREENING), order)
        self.soft_minimum = SoftMinimum(table) if lifts and floors else None
        self.barrier = barrier

    def show(self, vectors: Tensor, graph: Graph) -> Shown:
        lifted: Lifted | None = None
        switch: BarrierSwitch | None = None
        if self.soft_minimum is not None:
            lifted = self.soft_minimum(vectors, graph)
        if self.barrier is not None:
            switch = self.barrier(vectors, graph)
        return Shown(
            vectors if lifted is None else lifted.vectors,
            graph if switch is None else with_energy_weights(graph, switch.kept),
            lifted,
            switch,
        )

    def complete(
        self, shown: Shown, energies: Tensor, gradients: Tensor, vectors: Tensor
    ) -> tuple[Tensor, Tensor]:
        _, graph, lifted, switch = shown
        if lifted is not None:
            changed = (lifted.jacobians * gradients[lifted.close][:, None]).sum(2)
            gradients = gradients.index_copy(0, lifted.close, changed)
        if self.barrier is not None and switch is not None:
            energies, grad_density = self.barrier.blended(switch, energies, vectors, graph)
            gradients = gradients + grad_density
        repulsion, grad_repulsion = self.forward(vectors, graph)
        return energies + repulsion, grad_repulsion.add_(gradients)

    def add_steps(self, plan: Plan) -> None:
        fields: dict[str, Any] = {"screening": plan.of(self.screening), "order": self.order}
        if plan.steps:  # it follows a handover
            fields["shielded"] = True
        if (minimum := self.soft_minimum) is not None:
            onsets = plan.by_pair(minimum.close_edges.limits)
            fields["soft_minimum"] = {"onsets": onsets, "depth": minimum.depth}
        if (barrier := self.barrier) is not None:
            fields["density_barrier"] = {
                "contact_density": plan.by_pair(barrier.density.by_pair),
                "bases": plan.by_element(barrier.bases),
                "limit": barrier.limit,
                "width": barrier.width,
                "height": barrier.height,
            }
        plan.add("added_core", repulsion=plan.by_pair(self.by_pair), **fields)

    def shift_(self, offsets: Tensor) -> None:
        """From now on the network's energies come higher by `offsets` [elements], in eV."""
        if self.barrier is not None:
            self.barrier.bases = offsets
