"""A frozen network of scalar and vector messages as one operator, which also gives its gradient.

It has the form of LEIGNN. cpp/ops/message_passing.cpp reads its operands in this order:

    the first layer's scalars and sources by element, and the global node's scalars
    the energy head, and the force head if forces are direct
    for each layer: distribute and gates (not in the first), tables, update, aggregate (not last)

Without a global node there is no distribute and no aggregate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.ops.channels import padded_parts
from torchmlip.ops.graph import Graph
from torchmlip.ops.library import Operator, keep_constants


def dense(matrix: Tensor, bias: Tensor | None, inputs: int = 1, outputs: int = 1) -> list[Tensor]:
    """The operands of x @ matrix + bias, where x has `inputs` parts and the result `outputs`."""
    padded = padded_parts(padded_parts(matrix, outputs).T, inputs).T[None, None]
    strips = [torch.ops.torchmlip.pack_matrices(padded, [1], flip) for flip in (False, True)]
    return [*strips, padded_parts(matrix[:0] if bias is None else bias[None], outputs)]


class Settings(NamedTuple):
    layers: int
    has_node: bool
    is_painn: bool
    is_direct: bool
    norm_eps: float
    cutoff: float


class Operand(nn.Module):
    """A list of tensors must be a list of modules to follow a model's dtype and device."""

    value: Tensor

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        keep_constants(self, value=value.contiguous())


class MessagePassing(Operator):
    """Returns the energies, then direct forces or None, then edge gradients or None.

    `reference` does the same in separate operators, and leaves the gradients to autograd. It serves
    batches and GPUs.
    """

    def __init__(
        self, operands: Sequence[Tensor], settings: Settings, reference: nn.Module
    ) -> None:
        super().__init__()
        self.operands = nn.ModuleList(map(Operand, operands))
        self.settings = tuple(settings)
        self.reference = reference

    def forward(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor | None, Tensor | None]:
        if self.native:
            if graph.structure_count == 1 and torch.ops.torchmlip.verdict("fused", vectors) > 0:
                operands = [operand.value for operand in self.operands]
                energies, response = torch.ops.torchmlip.message_passing(
                    vectors,
                    graph.offsets,
                    graph.neighbors,
                    graph.species,
                    graph.energy_shares,
                    operands,
                    *self.settings,
                )
                if self.settings[3]:
                    return energies, response, None
                return energies, None, response
        return self.reference(vectors, graph)
