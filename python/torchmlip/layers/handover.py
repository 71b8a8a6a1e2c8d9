"""The handover to ZBL where atoms are closer or denser than in the training frames.

A network's output means nothing there. So it is shown lengths r̃ ≥ r that lie in its trained
region, and the ZBL repulsion V supplies the work of compressing r̃ to r:

    E_i = network_i(r̃) + ½ Σ_j [V(r_ij) − V(r̃_ij)],    r̃_ij = soft_max(λ_i r_ij, onset of the pair)

λ_i expands the surroundings of an atom that is too dense, until their density is within the trained
range. Inside the trained region, r̃ = r.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.layers.zbl import ZBL
from torchmlip.ops.contacts import CloseEdges, of_edges, pair_table
from torchmlip.ops.density import local_density
from torchmlip.ops.graph import Graph, sum_by_index, with_true_vectors
from torchmlip.plan.steps import Plan

DEPTH = 0.1  # r̃ levels off this far below the onset, as a share of it
DENSITY_WIDTH = 0.15  # ln ρ, as the network sees it, levels off this far above the onset
MOST_ITERATIONS = 20


class Changed(NamedTuple):
    """The edges whose length the network sees changed. All tensors run over them."""

    edges: Tensor
    units: Tensor
    lengths: Tensor  # r
    seen: Tensor  # r̃
    seen_per_length: Tensor  # ∂r̃/∂r at a fixed λ
    seen_per_factor: Tensor  # ∂r̃/∂λ, of the edge's centre
    factor_slopes: Tensor  # ∂λ/∂r


class Shown(NamedTuple):
    vectors: Tensor
    graph: Graph
    changed: Changed | None  # None inside the trained region


class Handover(nn.Module):
    """`show` gives the network's input, and `complete` turns its output into the model's.

    Args:
        reach: The network gets no longer edge than this, where it has faded out.
        onsets: In Å, by pair, as "H-O".
        density_onset: Of ρ = Σ (1 − r / cutoff)³.
    """

    def __init__(
        self,
        elements: list[str],
        cutoff: float,
        reach: float,
        onsets: Mapping[str, float],
        density_onset: float,
    ) -> None:
        super().__init__()
        self.cutoff, self.density_onset = cutoff, density_onset
        self.reach = reach
        self.depth, self.width, self.iterations = DEPTH, DENSITY_WIDTH, MOST_ITERATIONS
        self.close_edges = CloseEdges(pair_table(elements, onsets))
        self.density = local_density(len(elements), cutoff)
        self.zbl = ZBL(elements, cutoff)

    def expansions(
        self, is_dense: Tensor, lengths: Tensor, centers: Tensor
    ) -> tuple[Tensor, Tensor]:
        """For each edge, its centre's λ and ∂λ/∂r. A dense atom must have all its edges here.

        λ solves ρ(λ r) = a target that follows ρ(r) at the onset and then levels off. So under any
        further compression, what the network sees stands still and only the repulsion grows.
        """
        count, x = is_dense.size(0), lengths.double() / self.cutoff
        depths = (1 - x).clamp(min=0)
        true = sum_by_index(depths**3, centers, count).clamp(min=self.density_onset)
        levelled = torch.tanh(torch.log(true / self.density_onset) / self.width)
        targets = self.density_onset * torch.exp(self.width * levelled)
        factors, left, pulls = torch.ones_like(true), depths, torch.ones_like(true)
        for _ in range(self.iterations):  # Newton's method on ρ^(1/3), which is nearly linear in λ
            left = (1 - factors[centers] * x).clamp(min=0)
            seen = sum_by_index(left**3, centers, count)
            pulls = sum_by_index(left.square() * x, centers, count).clamp(min=1e-30)
            steps = torch.where(is_dense, (seen - (targets * seen * seen) ** (1 / 3)) / pulls, 0.0)
            # A GPU takes all the steps, since the host would have to wait to know when to stop.
            if steps.is_cpu and bool(steps.abs().max() < 1e-14 * factors.max()):
                break
            factors = factors + steps
        following = (targets * (1 - levelled.square()) / true)[centers]  # of the target by ρ
        slopes = (following * depths.square() - factors[centers] * left.square()) / pulls[centers]
        slopes = torch.where(is_dense[centers], slopes / self.cutoff, 0.0)
        return factors[centers].to(lengths.dtype), slopes.to(lengths.dtype)

    def changed_edges(self, vectors: Tensor, graph: Graph, is_dense: Tensor) -> tuple[Tensor, bool]:
        """The close edges and all those of dense atoms, and whether there is such an atom."""
        if vectors.is_cpu:
            edges = self.close_edges(vectors, graph)
            if not bool(is_dense.any()):
                return edges, False
            return is_dense[graph.centers].index_fill_(0, edges, 1).nonzero()[:, 0], True
        is_changed = self.close_edges.flags(vectors, graph) | is_dense[graph.centers]
        counts: list[int] = torch.stack([is_changed.sum(), is_dense.sum()]).tolist()  # one wait
        return torch.nonzero_static(is_changed, size=counts[0])[:, 0], counts[1] > 0

    def show(self, vectors: Tensor, graph: Graph) -> Shown:
        is_dense = self.density(vectors, graph) > self.density_onset
        edges, has_dense = self.changed_edges(vectors, graph, is_dense)
        if edges.numel() == 0:
            return Shown(vectors, graph, None)
        lengths = torch.linalg.vector_norm(vectors[edges], dim=1)
        units = vectors[edges] / lengths[:, None]
        factors, slopes = torch.ones_like(lengths), torch.zeros_like(lengths)
        if has_dense:
            factors, slopes = self.expansions(is_dense, lengths, graph.centers[edges])
        onsets, expanded = of_edges(self.close_edges.limits, graph, edges), factors * lengths
        sunk = torch.tanh((onsets - expanded).clamp(min=0) / (self.depth * onsets.clamp(min=1e-6)))
        seen = torch.maximum(expanded, onsets) - self.depth * onsets * sunk
        followed = (1 - sunk.square()) * (seen < self.reach)
        seen = seen.clamp(max=self.reach)
        return Shown(
            vectors.index_copy(0, edges, seen[:, None] * units),
            with_true_vectors(graph, vectors),
            Changed(edges, units, lengths, seen, followed * factors, followed * lengths, slopes),
        )

    def complete(
        self, shown: Shown, energies: Tensor, gradients: Tensor, vectors: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The atoms' energies, and their sum's gradient by the true `vectors`."""
        changed, graph = shown.changed, shown.graph
        if changed is None:
            return energies, gradients
        edges, units, lengths, seen, seen_per_length, seen_per_factor, factor_slopes = changed
        centers, constants = graph.centers[edges], of_edges(self.zbl.by_pair, graph, edges)
        at_true, true_slopes = self.zbl(lengths, constants)
        at_seen, seen_slopes = self.zbl(seen, constants)

        own = gradients[edges]
        along = (own * units).sum(1)
        across = (own - along[:, None] * units) * (seen / lengths)[:, None]
        grad_seen = along - seen_slopes
        grad_factor = sum_by_index(grad_seen * seen_per_factor, centers, energies.size(0))[centers]
        radial = true_slopes + grad_seen * seen_per_length + grad_factor * factor_slopes
        return (
            energies.index_add(0, centers, at_true - at_seen),
            gradients.index_copy(0, edges, across + radial[:, None] * units),
        )

    def add_steps(self, plan: Plan) -> None:
        plan.add(
            "handover",
            repulsion=self.zbl.formula(plan),
            screening=plan.of(self.zbl.screening),
            order=5,
            onsets=plan.by_pair(self.close_edges.limits),
            reach=self.reach,
            density_onset=self.density_onset,
            depth=self.depth,
            width=self.width,
            iterations=self.iterations,
        )

    def shift_(self, offsets: Tensor) -> None:
        """The handover adds to the network's energies, and so ignores their zero."""
