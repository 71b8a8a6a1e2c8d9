"""GemNet's sum over quadruplets c–a–b–d, hop by hop and so without a list.

cpp/kernels/hops.h gives the formula. Atoms and their images are told apart by vectors alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmlip.ops.channels import pad_channels
from torchmlip.ops.first_use import deviation, pattern
from torchmlip.ops.graph import Graph, make_graph, slot_places, sum_by_index
from torchmlip.ops.library import Operator


class HopGraph(NamedTuple):
    edges: Graph
    slot_vectors: Tensor  # [atoms, slots, 3], of the ghosts too; zero in unused slots
    hops: Graph
    hop_vectors: Tensor  # [hops, 3]


def coincide(first: Tensor, second: Tensor) -> Tensor:
    return (first - second).detach().square().sum(-1) < 1e-6


def slots_in_use(vectors: Tensor) -> Tensor:
    return (vectors != 0).any(-1)


def units_and_frames(graph: HopGraph) -> list[Tensor]:
    """The slots' directions, and for each hop two directions normal to it and its own."""
    squares = graph.slot_vectors.square().sum(2) + ~slots_in_use(graph.slot_vectors)
    along = torch.nn.functional.normalize(graph.hop_vectors, 2.0, 1)
    least_aligned = torch.eye(3, dtype=along.dtype, device=along.device)[along.abs().argmin(1)]
    across = torch.nn.functional.normalize(torch.linalg.cross(along, least_aligned), 2.0, 1)
    frames = torch.stack([across, torch.linalg.cross(along, across), along], 1)
    return [graph.slot_vectors * squares.rsqrt()[:, :, None], frames]


def allowed_pairs(graph: HopGraph) -> tuple[Tensor, Tensor, Tensor]:
    """For each hop: [slots] whether c counts, [slots] whether d does, [c, d] whether c = d."""
    near, far = graph.slot_vectors[graph.hops.centers], graph.slot_vectors[graph.hops.neighbors]
    hop = graph.hop_vectors[:, None]
    is_near = slots_in_use(near) & ~coincide(near, hop)
    is_far = slots_in_use(far) & ~coincide(far, -hop)
    return is_near, is_far, coincide(near[:, :, None], (hop + far)[:, None])


def legendre_derivatives(z: Tensor, m: int, degrees: int) -> list[Tensor]:
    """dᵐP_l/dzᵐ for l from m to degrees − 1."""
    values = [torch.ones_like(z)]
    for k in range(m):
        values[0] = values[0] * (2 * k + 1)
    for degree in range(m + 1, degrees):
        value = (2 * degree - 1) * z * values[-1]
        if degree > m + 1:
            value = value - (degree + m - 1) * values[-2]
        values.append(value / (degree - m))
    return values


def complex_powers(x: Tensor, y: Tensor, count: int) -> Tensor:
    """[..., count, 2]: the real and imaginary parts of (x + iy)ᵐ."""
    real, imaginary = torch.ones_like(x), torch.zeros_like(x)
    powers: list[Tensor] = []
    for _ in range(count):
        powers.append(torch.stack([real, imaginary], -1))
        real, imaginary = real * x - imaginary * y, real * y + imaginary * x
    return torch.stack(powers, -2)


class Hops(Operator):
    """Maps features [atoms, slots, channels] and filters [hops, degrees, channels] to
    [edges, (l, m) with m ≤ l, channels]. `softening` is 1 − ε² of the smooth dihedral."""

    def __init__(self, degrees: int, cutoff: float, softening: float) -> None:
        super().__init__()
        self.degrees, self.cutoff, self.softening = degrees, cutoff, softening
        self.name = f"hops of {degrees} degrees"

    def prepare(self, graph: HopGraph) -> list[Tensor]:
        """What all calls on this graph share."""
        return units_and_frames(graph)

    def forward(
        self, features: Tensor, filters: Tensor, prepared: list[Tensor], graph: HopGraph
    ) -> Tensor:
        if self.native:
            padded = pad_channels(features)
            if torch.ops.torchmlip.kernel_status(self.name, padded) < 0:
                torch.ops.torchmlip.report_deviation(
                    self.name, padded, self.deviation_from_reference(padded)
                )
            if torch.ops.torchmlip.kernel_status(self.name, padded) > 0:
                sums = self.kernel(padded, pad_channels(filters), prepared, graph)
                return (
                    sums if padded.size(2) == features.size(2) else sums[:, :, : features.size(2)]
                )
        return self.reference(features, filters, prepared, graph)

    def kernel(
        self, features: Tensor, filters: Tensor, prepared: list[Tensor], graph: HopGraph
    ) -> Tensor:
        return torch.ops.torchmlip.hops(
            features,
            prepared[0],
            prepared[1],
            filters,
            graph.slot_vectors,
            slots_in_use(graph.slot_vectors).sum(1),
            graph.edges.offsets,
            graph.hop_vectors,
            graph.hops.neighbors,
            graph.hops.offsets,
            self.cutoff,
            self.softening,
        )

    def deviation_from_reference(self, like: Tensor) -> float:
        """On five atoms that are all each other's neighbours."""
        was_enabled = torch.is_grad_enabled()
        torch.set_grad_enabled(True)
        edges = torch.arange(20, device=like.device)
        centers, neighbors = edges // 4, (edges // 4 + 1 + edges % 4) % 5
        pairs = make_graph(edges[:5], centers, neighbors, edges[:5] * 0, 1)
        positions = pattern([5, 3], like) * (self.cutoff / 4)
        vectors = positions[neighbors] - positions[centers]
        graph = HopGraph(pairs, vectors.view(5, 4, 3), pairs, vectors)
        prepared = [part.requires_grad_() for part in units_and_frames(graph)]
        features = pattern([5, 4, like.size(-1)], like).requires_grad_()
        filters = pattern([20, self.degrees, like.size(-1)], like).requires_grad_()
        fast = self.kernel(features, filters, prepared, graph)
        plain = self.reference(features, filters, prepared, graph)
        found = deviation(fast, plain, [features, filters, prepared[0], prepared[1]])
        torch.set_grad_enabled(was_enabled)
        return float(found)

    def reference(
        self, features: Tensor, filters: Tensor, prepared: list[Tensor], graph: HopGraph
    ) -> Tensor:
        units, frames = prepared[0], prepared[1].transpose(1, 2)
        starts, ends, slots = graph.hops.centers, graph.hops.neighbors, units.size(1)
        near, far = units[starts] @ frames, units[ends] @ frames  # [hops, slots, 3]
        is_near, is_far, is_same = allowed_pairs(graph)
        filtered = torch.stack(legendre_derivatives(far[..., 2], 0, self.degrees), 2) @ filters
        terms = features[ends] * filtered * is_far[..., None]
        stretch = (1 - self.softening * far[..., 2].square()).rsqrt()
        far_powers = complex_powers(far[..., 0] * stretch, far[..., 1] * stretch, self.degrees)
        near_powers = (
            complex_powers(near[..., 0], near[..., 1], self.degrees) * is_near[..., None, None]
        )
        places, owned = slot_places(graph.edges, slots), graph.edges.structures.size(0)
        sums = [features for _ in range(self.degrees * (self.degrees + 1) // 2)]
        for m in range(self.degrees):
            turns = near_powers[:, :, m] @ far_powers[:, :, m].transpose(1, 2)  # [hops, c, d]
            turned = (turns * ~is_same) @ terms
            for step, factor in enumerate(legendre_derivatives(near[..., 2], m, self.degrees)):
                by_slot = sum_by_index(turned * factor[..., None], starts, owned)
                sums[(m + step) * (m + step + 1) // 2 + m] = by_slot.flatten(0, 1)[places]
        return torch.stack(sums, 1)
