"""GemNet's angular sums as the paper computes them, over lists of all triplets and quadruplets.

The paper's own dihedral needs this form. Otherwise it is the reference for `Triplets` and `Hops`,
whose calls it takes. Its memory grows with the square or the cube of the neighbour count.
"""

import torch
from torch import Tensor, nn

from torchmlip.ops.graph import Graph, most_edges
from torchmlip.ops.hops import (
    HopGraph,
    Hops,
    allowed_pairs,
    complex_powers,
    legendre_derivatives,
    units_and_frames,
)
from torchmlip.ops.slots import rows_at, to_slots
from torchmlip.ops.triplets import Triplets


def tabulated(edges: Tensor, rows: Tensor, angular: Tensor, edge_count: int) -> list[Tensor]:
    """A list's angular values [edges, functions, most], and their rows [edges, most]."""
    edges, order = edges.sort()
    counts = torch.bincount(edges, minlength=edge_count + 1)
    most, entries = int(counts.max()), torch.arange(edges.size(0), device=edges.device)
    places = edges * most + entries - (counts.cumsum(0) - counts)[edges]
    values = to_slots(angular.index_select(0, order), places, edge_count, most)
    return [values.transpose(1, 2), to_slots(rows[order, None], places, edge_count, most)[:, :, 0]]


class ListedTriplets(nn.Module):
    def __init__(self, degrees: int) -> None:
        super().__init__()
        self.degrees = degrees

    def prepare(self, units: Tensor, graph: Graph) -> list[Tensor]:
        own = torch.arange(units.size(0), device=units.device)[:, None]
        others = graph.offsets[graph.centers, None] + torch.arange(
            most_edges(graph), device=units.device
        )
        pairs = ((others < graph.offsets[graph.centers + 1, None]) & (others != own)).nonzero()
        first, second = pairs[:, 0], others[pairs[:, 0], pairs[:, 1]]
        cosines = (units.index_select(0, first) * units.index_select(0, second)).sum(1)
        angular = torch.stack(legendre_derivatives(cosines, 0, self.degrees), 1)
        return tabulated(first, second, angular, units.size(0))

    def forward(self, features: Tensor, prepared: list[Tensor], graph: Graph) -> Tensor:
        return prepared[0] @ rows_at(features, prepared[1])


class ListedQuadruplets(nn.Module):
    """With `softening` 1 it is the paper's form: the sines of the unsigned dihedral come last."""

    def __init__(self, degrees: int, softening: float) -> None:
        super().__init__()
        self.degrees, self.softening = degrees, softening

    def prepare(self, graph: HopGraph) -> list[Tensor]:
        units, frames = units_and_frames(graph)
        near = units[graph.hops.centers] @ frames.transpose(1, 2)
        far = units[graph.hops.neighbors] @ frames.transpose(1, 2)
        on_far = torch.stack(legendre_derivatives(far[..., 2], 0, self.degrees), 2)
        is_near, is_far, is_same = allowed_pairs(graph)
        hops, c, d = (is_near[:, :, None] & is_far[:, None] & ~is_same).nonzero().unbind(1)
        rows = hops * units.size(1) + d
        x, y, z = rows_at(near.flatten(0, 1), hops * units.size(1) + c).unbind(1)
        far_x, far_y, far_z = rows_at(far.flatten(0, 1), rows).unbind(1)
        real, imaginary = x * far_x + y * far_y, x * far_y - y * far_x
        normal = far_x.square() + far_y.square()
        stretch = (normal + (1 - self.softening) * far_z.square()).clamp(min=1e-12).rsqrt()
        powers = (
            complex_powers(real * stretch, imaginary * stretch, self.degrees).flatten(1).unbind(1)
        )
        signs = [torch.ones_like(z), imaginary.sign()]  # the sines are of the unsigned angle
        columns = [legendre_derivatives(z, m, self.degrees) for m in range(self.degrees)]
        angular: list[Tensor] = []
        for part in range(2 if self.softening == 1 else 1):
            for degree in range(self.degrees):
                for m in range(part, degree + 1):
                    angular.append(columns[m][degree - m] * powers[2 * m + part] * signs[part])
        edges = graph.edges.offsets[graph.hops.centers[hops]] + c
        listed = tabulated(edges, rows, torch.stack(angular, 1), graph.edges.centers.size(0))
        return [listed[0], listed[1], on_far]

    def forward(
        self, features: Tensor, filters: Tensor, prepared: list[Tensor], graph: HopGraph
    ) -> Tensor:
        terms = features.index_select(0, graph.hops.neighbors) * (prepared[2] @ filters)
        return prepared[0] @ rows_at(terms.flatten(0, 1), prepared[1])


def use_lists_(module: nn.Module) -> None:
    """Make every angular sum inside `module` run over a list."""
    for name, child in module.named_children():
        if isinstance(child, Triplets):
            setattr(module, name, ListedTriplets(child.degrees))
        elif isinstance(child, Hops):
            setattr(module, name, ListedQuadruplets(child.degrees, child.softening))
        else:
            use_lists_(child)
