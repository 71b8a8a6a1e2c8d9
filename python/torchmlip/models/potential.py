"""A network with what all architectures share: units, reference energies, core and gradients."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.layers.binding import MeanBinding
from torchmlip.layers.freezing import FreezeTarget, freeze_children_
from torchmlip.models.contract import Output, Statistics
from torchmlip.models.options import ModelOptions
from torchmlip.models.registry import ARCHITECTURES
from torchmlip.models.short_range import own_core, short_range
from torchmlip.ops.graph import Graph, forces_from, make_graph, owned_species, with_true_vectors
from torchmlip.ops.library import keep_constants
from torchmlip.plan.steps import Plan

DTYPES = {"float32": torch.float32, "float64": torch.float64}


class Response(NamedTuple):
    """The forces are those that follow from `edge_gradients`, plus `direct_forces`."""

    energies: Tensor  # [owned], float64, eV
    edge_gradients: Tensor  # [edges, 3], eV/Å; without the network's in a direct-force model
    direct_forces: Tensor | None  # [owned, 3]


def total_forces(response: Response, graph: Graph) -> Tensor:
    """[atoms, 3] in float64, for a graph without ghosts."""
    forces = forces_from(response.edge_gradients.double(), graph)
    direct = response.direct_forces
    return forces if direct is None else forces + direct


class Potential(nn.Module):
    """Built in float64. Call `set_precision_` instead of `to(dtype)`: energies stay float64."""

    reference_energies: Tensor
    precision: Tensor

    def __init__(self, options: ModelOptions, statistics: Statistics) -> None:
        super().__init__()
        self.options = options
        self.statistics = statistics
        self.network = ARCHITECTURES[options.architecture].network(options, statistics)
        self.core = short_range(options, statistics)
        self.own_core = own_core(options, statistics)
        self.binding: MeanBinding | None = None
        if onset := statistics.binding_onset:
            depths = statistics.mean_bindings
            self.binding = MeanBinding(statistics.elements, options.cutoff, depths, onset)
        self.energy_scale = statistics.energy_scale
        self.conservative = options.conservative
        self.anchored = statistics.anchored
        keep_constants(
            self,
            reference_energies=torch.tensor(statistics.reference_energies, dtype=torch.float64),
            precision=torch.zeros(0, dtype=torch.float64),  # empty; carries the network's dtype
        )

    def set_precision_(self, dtype: str) -> None:
        exact = self.reference_energies
        self.to(DTYPES[dtype])
        self.reference_energies = exact

    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters())

    @torch.no_grad()
    def anchor_(self) -> None:
        """Move the network's energies of lone atoms into the reference energies."""
        if not self.anchored:
            return
        nothing = torch.zeros(0, dtype=torch.long)
        graph = with_lone_atoms(
            make_graph(nothing, nothing, nothing, nothing, 0), len(self.reference_energies)
        )
        lone = self.network(self.precision.new_zeros(0, 3), graph).energies
        self.reference_energies = self.reference_energies - self.energy_scale * lone
        if self.core is not None:
            self.core.shift_(self.energy_scale * lone)
        self.anchored = False

    @torch.no_grad()
    def plan(self, target: FreezeTarget) -> Plan | None:
        """Its steps for the engine, if it has any. Call it in float64, and before `freeze_`."""
        self.anchor_()
        plan = Plan(self.state_dict(keep_vars=True), self.energy_scale)
        for part in (self.core, self.own_core, self.binding):
            if part is not None:
                part.add_steps(plan)
        return plan if self.network.add_steps(plan, target) else None

    @torch.no_grad()
    def freeze_(self, target: FreezeTarget) -> None:
        """Turn this into its form for TorchScript. Call it in float64."""
        self.eval().requires_grad_(False).anchor_()
        freeze_children_(self, target)

    def forward(self, vectors: Tensor, graph: Graph, create_graph: bool = False) -> Response:
        """Set `create_graph` to train on the gradients."""
        was_enabled = torch.is_grad_enabled()
        torch.set_grad_enabled(True)  # a caller's no_grad must not cost it the forces
        actual = vectors.detach().to(self.precision.dtype)
        if self.core is None:
            energies, gradients, direct = self.bound_response(actual, graph, create_graph)
        else:
            shown = self.core.show(actual, graph)
            energies, gradients, direct = self.bound_response(
                shown.vectors, shown.graph, create_graph
            )
            energies, gradients = self.core.complete(shown, energies, gradients, actual)  # type: ignore[arg-type]
        energies = energies.double() + self.reference_energies[owned_species(graph)]
        torch.set_grad_enabled(was_enabled)
        if create_graph:
            return Response(energies, gradients, direct)
        direct = None if direct is None else direct.detach()
        return Response(energies.detach(), gradients.detach(), direct)

    @torch.jit.unused
    def energies(self, vectors: Tensor, graph: Graph) -> Tensor:
        """Those of `forward`, without its pass for the forces. Autograd can follow `vectors`."""
        actual = vectors.to(self.precision)
        shown = None if self.core is None else self.core.show(actual, graph)
        seen = (actual, graph) if shown is None else (shown.vectors, shown.graph)
        energies, unused = (
            self.energy_scale * self.run_network(*seen).energies,
            torch.zeros_like(actual),
        )
        if self.own_core is not None:
            with torch.enable_grad():  # its reference differentiates
                energies = energies + self.own_core(*seen)[0]
        if self.binding is not None:
            energies, _ = self.binding(energies, unused, *seen)
        if self.core is not None:
            energies, _ = self.core.complete(shown, energies, unused, actual)  # type: ignore[arg-type]
        return energies.double() + self.reference_energies[owned_species(graph)]

    def bound_response(self, vectors: Tensor, graph: Graph, create_graph: bool) -> Response:
        """The network, its own core and the mean binding: all that the handover shields."""
        energies, gradients, direct = self.network_response(vectors, graph, create_graph)
        if self.own_core is not None:
            repulsion, grad_repulsion = self.own_core(vectors, graph)
            energies, gradients = energies + repulsion, gradients + grad_repulsion
        if self.binding is not None:
            energies, gradients = self.binding(energies, gradients, vectors.detach(), graph)
        return Response(energies, gradients, direct)

    def network_response(self, vectors: Tensor, graph: Graph, create_graph: bool) -> Response:
        """In eV. The graph's energy weights apply to the gradients and forces alone."""
        vectors = vectors.detach().requires_grad_(self.conservative)
        energies, direct = self.run_network(vectors, graph)
        energies, weights = energies * self.energy_scale, graph.energy_weights
        if direct is not None:
            direct = direct if weights is None else direct * weights[:, None]
            return Response(energies, torch.zeros_like(vectors), direct * self.energy_scale)
        # The empty sum ties the total to the vectors even where nothing else depends on them.
        total = (energies if weights is None else energies * weights).sum() + vectors[:0].sum()
        gradients = torch.autograd.grad([total], [vectors], create_graph=create_graph)[0]
        assert gradients is not None
        return Response(energies, gradients, None)

    def run_network(self, vectors: Tensor, graph: Graph) -> Output:
        if not self.anchored:
            return self.network(vectors, graph)
        count = graph.species.size(0)
        energies, forces = self.network(
            vectors, with_lone_atoms(graph, self.reference_energies.size(0))
        )
        anchored = energies[:count] - energies[count:][graph.species]
        return Output(anchored, None if forces is None else forces[:count])


def with_lone_atoms(graph: Graph, element_count: int) -> Graph:
    """A graph without ghosts, followed by one atom of each element as a structure of its own."""
    lone = torch.arange(element_count, device=graph.species.device)
    extended = make_graph(
        torch.cat([graph.species, lone]),
        graph.centers,
        graph.neighbors,
        torch.cat([graph.structures, graph.structure_count + lone]),
        graph.structure_count + element_count,
    )
    return with_true_vectors(extended, graph.true_vectors)


def random_potential(options: ModelOptions, statistics: Statistics, seed: int = 0) -> Potential:
    """Drawing its weights leaves the program's random numbers as they are."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return Potential(options, statistics)
