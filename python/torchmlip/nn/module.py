"""A potential as a torch module for other people's training loops."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self

import torch
from ase.data import atomic_numbers
from torch import Tensor, nn

from torchmlip.data.in_memory import structures_in
from torchmlip.deployment.trained import TrainedModel
from torchmlip.errors import MLIPError
from torchmlip.models.potential import Response, total_forces
from torchmlip.nn.inputs import Edges, edges_of
from torchmlip.ops.graph import strain_gradients_from, sum_by_index


class Results(dict[str, Any]):
    """A dictionary whose keys are attributes too, as those of a `Data` are."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no result '{name}'. There are: {', '.join(self)}.")
        return self[name]


class Module(nn.Module):
    """Made by `torchmlip.nn.build` and `torchmlip.nn.load`."""

    def __init__(self, start: TrainedModel, dtype: str, elements: list[str]) -> None:
        super().__init__()
        self.potential = start.potential()
        self._start, self._elements = start, elements
        stored = self.potential.state_dict()
        self._constants = {k: x for k, x in self.potential.named_buffers() if k not in stored}
        self.to(getattr(torch, dtype))

    @property
    def elements(self) -> list[str]:
        return list(self._elements)

    @property
    def cutoff(self) -> float:
        """Å"""
        return self.potential.options.cutoff

    @property
    def descriptor_width(self) -> int:
        with torch.no_grad():
            lone = {"z": [atomic_numbers[self._elements[0]]], "pos": [[0.0, 0.0, 0.0]]}
            return self(lone).descriptors.size(1)

    def forward(self, data: Any) -> Results:
        """Evaluate a `Data` or `Batch` with `z`, `pos` and perhaps `cell` and `pbc`, in Å.

        Returns:
            `energy` [structures] and `energies` [atoms], in eV and always float64.
            `forces` [atoms, 3], in eV/Å.
            `stress` [structures, 3, 3], in eV/Å³ and positive under tension. It is zero without a
            periodic cell, and None for a model with direct forces.
            `descriptors` [atoms, descriptor_width].
        """
        keeps_graph = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        # The forces are a gradient, whatever the caller has switched off.
        with torch.inference_mode(False), torch.enable_grad(), self._descriptors() as layers:
            vectors, graph, volumes = edges = edges_of(data, self.potential)
            response = self._response(edges, keeps_graph)
            dtype, owners, count = self._dtype, graph.structures, graph.structure_count
            stress = None
            if self.potential.conservative:
                by_atom = strain_gradients_from(response.edge_gradients.double(), vectors, graph)
                inverses = torch.where(volumes > 0, 1 / volumes, 0.0)[:, None, None]
                stress = (sum_by_index(by_atom, owners, count) * inverses).to(dtype)
            results = Results(
                energy=sum_by_index(response.energies, owners, count),
                energies=response.energies,
                forces=total_forces(response, graph).to(dtype),
                stress=stress,
                descriptors=torch.cat(layers, 1)[: len(owners)],  # lone atoms may follow
            )
        if keeps_graph:
            return results
        return Results({name: x if x is None else x.detach() for name, x in results.items()})

    def hessian(self, data: Any) -> Tensor:
        """∂²E/∂r∂r of one structure, [3 × atoms, 3 × atoms] in eV/Å², outside autograd."""
        atoms, *others = structures_in(data)
        if others:
            raise MLIPError(f"A Hessian is of one structure, and this batch has {1 + len(others)}.")
        if not self.potential.conservative:
            raise MLIPError("A model with direct forces has no Hessian. Choose gradient forces.")
        with torch.inference_mode(False), torch.enable_grad():
            pos = torch.tensor(atoms.positions, requires_grad=True)
            inputs = {"z": atoms.numbers, "pos": pos, "cell": atoms.cell.array, "pbc": atoms.pbc}
            rows = [
                torch.autograd.grad(-force, pos, retain_graph=True, materialize_grads=True)[0]
                for force in self(inputs).forces.flatten()
            ]
        return torch.stack(rows).flatten(1).to(self.potential.precision)

    def for_export(self) -> tuple[TrainedModel, dict[str, Any]]:
        """The model as it is now, and what a model file would say of it."""
        weights = {k: x.detach().cpu().clone() for k, x in self.potential.state_dict().items()}
        trained, dtype = self._start, str(self._dtype).removeprefix("torch.")
        if not all(x.equal(trained.weights[name].to(x.dtype)) for name, x in weights.items()):
            # The record of the training and the ellipsoids were those of other weights.
            kept = {k: x for k, x in trained.provenance.items() if k in ("imported", "frame")}
            trained = TrainedModel(trained.options, trained.statistics, weights, dtype, kept)
        return trained, {"dtype": dtype, "elements": self.elements}

    def get_extra_state(self) -> Tensor:
        """What the weights were trained with, beside themselves. A state_dict holds this too."""
        statistics = self.potential.statistics
        scales = [self.cutoff, statistics.mean_neighbors, statistics.energy_scale]
        numbers = [atomic_numbers[name] for name in statistics.elements]
        return torch.tensor([*scales, *numbers, *statistics.reference_energies], dtype=torch.double)

    def set_extra_state(self, state: Tensor) -> None:
        own = self.get_extra_state()
        if state.shape != own.shape or not torch.allclose(state.to(own), own, rtol=1e-7):
            raise MLIPError(
                "This state_dict is of a model with other elements, frames, reference energies or "
                "cutoff. Build the model with the same arguments, or keep it whole with "
                "torchmlip.deploy and torchmlip.nn.load."
            )

    @property
    def _dtype(self) -> torch.dtype:
        return self.potential.precision.dtype

    def _response(self, edges: Edges, keeps_graph: bool) -> Response:
        vectors, graph, _ = edges
        if not self.potential.conservative:
            return self.potential(vectors, graph, keeps_graph)
        vectors = vectors if vectors.requires_grad else vectors.detach().requires_grad_()
        energies = self.potential.energies(vectors, graph)
        total = energies.sum() + vectors[:0].sum()  # which depends on them even without an edge
        (gradients,) = torch.autograd.grad(total, vectors, create_graph=keeps_graph)
        return Response(energies, gradients, None)

    @contextmanager
    def _descriptors(self) -> Iterator[list[Tensor]]:
        """Collects each layer's scalars, [atoms, channels]."""
        layers: list[Tensor] = []

        def collect(module: nn.Module, inputs: Any, output: Any) -> None:
            while not isinstance(output, Tensor):
                output = output[0]
            layers.append(output if output.dim() == 2 else output[:, 0])

        with ExitStack() as hooks:
            for module in self.potential.network.descriptor_modules():
                hooks.enter_context(module.register_forward_hook(collect))
            yield layers

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """For `to`, `float` and `double`: no constant keeps the rounding of an earlier dtype."""
        if (dtype := fn(self.potential.precision).dtype) not in (torch.float32, torch.float64):
            raise MLIPError(f"The kernels have no {dtype}. Choose torch.float32 or torch.float64.")
        super()._apply(fn, recurse)
        for name, exact in self._constants.items():
            owner, _, key = name.rpartition(".")
            now = self.potential.get_buffer(name)
            value = exact.to(now.device) if name == "reference_energies" else exact.to(now)
            setattr(self.potential.get_submodule(owner), key, value)
        return self
