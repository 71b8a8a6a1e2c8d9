"""Kernels against their plain-torch references, on 216 silicon atoms. Prints a Markdown table."""

import copy
import os
from collections.abc import Callable, Iterator

import torch
import workloads
from speed import Row, burst_timer, in_turns, print_table
from torch import Tensor
from torchmlip.data.batches import find_edges
from torchmlip.ops.channels import to_weight_blocks
from torchmlip.ops.convolution import EdgeWeights
from torchmlip.ops.graph import Graph, make_graph
from torchmlip.ops.library import use_references_
from torchmlip.ops.message import Message

INTERVALS = 100


def silicon_graph(cutoff: float) -> tuple[Tensor, Graph]:
    atoms = workloads.silicon()
    centers, neighbors, vectors = find_edges(atoms, cutoff)
    zeros = torch.zeros(len(atoms)).long()
    return vectors.float(), make_graph(zeros, centers, neighbors, zeros, 1)


def passes(
    function: Callable[..., Tensor], inputs: list[Tensor], order: int
) -> Callable[[], object]:
    """The value and the gradients by the first two inputs; at order 2, a force loss's gradients."""
    tracked = [x.clone().requires_grad_(order == 2 or n < 2) for n, x in enumerate(inputs)]

    def call() -> object:
        total = function(*tracked).square().sum()
        first = torch.autograd.grad(total, tracked[:2], create_graph=order == 2)
        return first if order == 1 else torch.autograd.grad(first[1].square().sum(), tracked)

    return call


def message(rounds: int) -> Iterator[Row]:
    """ms for LEIGNN's message"""
    vectors, graph = silicon_graph(5.0)
    kernel = Message(5.0, has_vectors=True).float()
    reference = copy.deepcopy(kernel)
    use_references_(reference)

    def bound(module: Message, intervals: int) -> Callable[..., Tensor]:
        tables = torch.zeros(1, 1).long() if intervals else None
        return lambda x, d, blocks: module(x, d, EdgeWeights(blocks, tables, intervals), graph)

    for channels in (32, 128):
        source = torch.randn(len(graph.species), 5, channels)
        table, rows = (
            to_weight_blocks(torch.randn(n, 3, channels)) for n in (INTERVALS + 5, len(vectors))
        )
        for order, work in ((1, "with gradient"), (2, "to second order")):
            calls = {
                "reference": passes(bound(reference, INTERVALS), [source, vectors, table], order),
                "reference, given each edge's filters": passes(
                    bound(reference, 0), [source, vectors, rows], order
                ),
                "kernel": passes(bound(kernel, INTERVALS), [source, vectors, table], order),
            }
            timers = {name: burst_timer(call, 3) for name, call in calls.items()}
            yield f"{channels} channels, {work}", in_turns(timers, rounds, 1e-3)


if __name__ == "__main__":
    os.sched_setaffinity(0, workloads.CORES[-1:])
    torch.set_num_threads(1)
    print_table(message, 5)
