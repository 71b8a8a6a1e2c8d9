"""The module at the top of a model file, with the two ways to call it."""

from collections.abc import Sequence
from typing import Any

import torch
from ase.data import atomic_masses, atomic_numbers
from torch import Tensor, nn

from torchmlip.deployment.excursions import Excursions, shortest_distances
from torchmlip.deployment.planned import PlanRunner
from torchmlip.models.potential import Potential, total_forces
from torchmlip.ops.graph import make_graph, strain_gradients_from
from torchmlip.ops.library import keep_constants, use_references_
from torchmlip.ops.neighbors import NeighborSearch
from torchmlip.plan.steps import Plan


class EntryPoints(nn.Module):
    """`elements` may be fewer than the potential's. cpp/runtime/model.cpp reads the attributes.

    With an `engine`, `forward` runs that. The potential's own layers then serve
    `evaluate_edges`, and are the reference that the engine is tested against.
    """

    species_of_element: Tensor
    element_of_number: Tensor

    def __init__(
        self,
        potential: Potential,
        elements: list[str],
        portable: bool = False,
        cautions: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.potential = potential
        self.architecture = potential.options.architecture
        self.precision = str(potential.precision.dtype).removeprefix("torch.")
        self.elements = elements
        self.reach = potential.options.reach
        self.halo_width = potential.network.halo_width
        self.conservative = potential.options.conservative
        self.isolated_only = potential.options.isolated_only
        self.periodic_refusal = potential.options.periodic_refusal()
        self.portable = portable
        self.engine: PlanRunner | None = None
        self.search = NeighborSearch(self.reach)

        species = torch.tensor([potential.statistics.elements.index(name) for name in elements])
        by_number = torch.full([len(atomic_numbers)], -1)
        by_number[[atomic_numbers[name] for name in elements]] = torch.arange(len(elements))
        self.masses = [float(atomic_masses[atomic_numbers[name]]) for name in elements]
        self.reference_energies = [potential.statistics.reference_energies[s] for s in species]
        statistics, self.cutoff = potential.statistics, potential.options.cutoff
        distances = shortest_distances(statistics, elements, self.cutoff)
        self.shortest_distances = distances.flatten().tolist()
        densities = list(statistics.trained_densities or ())
        self.trained_densities = torch.jit.Attribute(densities, list[float])
        is_known = bool(statistics.shortest_distances)
        self.excursions = Excursions(statistics, self.cutoff) if is_known else None
        self.cautions = torch.jit.Attribute(list(cautions), list[str])
        keep_constants(self, species_of_element=species, element_of_number=by_number)
        if portable:
            use_references_(self)

    def plan_settings(self, plan: Plan) -> dict[str, Any]:
        """What the engine's callers must know."""
        distances = torch.tensor(self.shortest_distances, dtype=torch.float64)
        model = {
            "architecture": self.architecture,
            "elements": self.elements,
            "element_rows": self.species_of_element.tolist(),
            "masses": self.masses,
            "reference_energies": self.reference_energies,
            "energy_zeros": self.potential.reference_energies[self.species_of_element].tolist(),
            "shortest_distances": plan.of(distances.view(len(self.elements), -1)),
            "trained_densities": self.trained_densities.value,
            "cautions": self.cautions.value,
            "halo_width": self.halo_width,
        }
        kind = {"dtype": self.precision, "cutoff": self.cutoff, "conservative": self.conservative}
        reach = {"reach": self.reach} if self.reach > self.cutoff else {}
        return {**kind, **reach, "model": model}

    @torch.jit.export
    def evaluate_edges(
        self, vectors: Tensor, species: Tensor, centers: Tensor, neighbors: Tensor, owned: int
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """For an engine with a neighbour list: energies, edge gradients and direct forces."""
        structures = species.new_zeros([owned])
        graph = make_graph(self.species_of_element[species], centers, neighbors, structures, 1)
        response = self.potential(vectors, graph)
        return response.energies, response.edge_gradients, response.direct_forces

    def forward(
        self,
        numbers: Tensor,
        positions: Tensor,
        cell: Tensor,
        periodic: Tensor,
        with_strain: bool = False,
    ) -> dict[str, Tensor]:
        """For one structure: `energy`, `energies`, `forces` and, if asked, `strain_gradients`.

        A model that knows its trained region adds the structure's `extent`.
        """
        if self.engine is not None:
            if torch.ops.torchmlip.kernel_status("engine", positions) > 0:
                with_strain = with_strain and self.conservative
                energies, forces, strain_gradients, extent = self.engine(
                    self.places_of(numbers, periodic), positions, cell, periodic, with_strain
                )
                results = {"energy": energies.sum(), "energies": energies, "forces": forces}
                if self.excursions is not None and len(numbers) > 0:
                    results["extent"] = extent
                if with_strain:
                    results["strain_gradients"] = strain_gradients
                return results
        return self.by_layers(numbers, positions, cell, periodic, with_strain)

    def places_of(self, numbers: Tensor, periodic: Tensor) -> Tensor:
        """Of the atoms' elements among the file's. Refuses what the model cannot take."""
        places = self.element_of_number[numbers]
        if bool((places < 0).any()):
            raise ValueError("The model knows only the elements " + ", ".join(self.elements) + ".")
        if self.isolated_only != "" and bool(periodic.any()):
            raise ValueError(self.periodic_refusal)
        return places

    def by_layers(
        self,
        numbers: Tensor,
        positions: Tensor,
        cell: Tensor,
        periodic: Tensor,
        with_strain: bool = False,
    ) -> dict[str, Tensor]:
        """`forward`, without the engine."""
        species = self.species_of_element[self.places_of(numbers, periodic)]
        centers, neighbors, vectors = self.search(positions, cell, periodic)
        graph = make_graph(species, centers, neighbors, torch.zeros_like(species), 1)
        response = self.potential(vectors, graph)
        results = {
            "energy": response.energies.sum(),
            "energies": response.energies,
            "forces": total_forces(response, graph),
        }
        if self.excursions is not None:
            if len(species) > 0:
                results["extent"] = self.excursions(vectors, graph)
        if with_strain and self.conservative:
            gradients = response.edge_gradients.double()
            results["strain_gradients"] = strain_gradients_from(gradients, vectors, graph)
        return results
