"""ICTP as its paper computes it, in 3^l components, from the raw weights of the fast model.

It shares no arithmetic with the fast model, only the order of the weights. It is slow.
Features are lists by rank of [atoms, channels, 3, ..., 3].
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchmlip.models.ictp.cartesian import irreducible_tensor, product
from torchmlip.models.ictp.layer import GAIN, layer_ranks
from torchmlip.models.ictp.options import ICTPOptions
from torchmlip.models.ictp.products import chains
from torchmlip.ops.coupling import even_paths
from torchmlip.ops.graph import Graph, sum_by_index

Weights = Mapping[str, Tensor]


def within(weights: Weights, prefix: str) -> Weights:
    return {key.removeprefix(prefix): w for key, w in weights.items() if key.startswith(prefix)}


def linear(x: Tensor, matrix: Tensor) -> Tensor:
    return torch.einsum("ac...,cd->ad...", x, matrix) / math.sqrt(len(matrix))


def perceptron(x: Tensor, weights: Weights) -> Tensor:
    first, *others = weights.values()
    x = linear(x, first)
    for matrix in others:
        x = linear(GAIN * torch.nn.functional.silu(x), matrix)
    return x


def product_basis(
    factors: list[Tensor], weights: Tensor, output_rank: int, options: ICTPOptions
) -> list[Tensor]:
    """`weights` are those of each atom's element."""
    rule = "ac...,acd->ad..." if options.coupled else "ac...,ac->ac..."
    remaining, results = iter(weights.unbind(1)), []
    for rank in range(output_rank + 1):
        terms = []
        for chain in chains(options.l_max, rank, options.correlation, options.symmetric):
            result = factors[chain[0]]
            for l1, l2, l3 in zip(chain[::2], chain[1::2], chain[2::2], strict=False):
                result = product(result, l1, factors[l2], l2, l3)
            terms.append(torch.einsum(rule, result, next(remaining)))
        results.append(torch.stack(terms).sum(0))
    return results


def cartesian_energies(
    weights: Weights, options: ICTPOptions, mean_neighbors: float, vectors: Tensor, graph: Graph
) -> Tensor:
    """What an `ICTP` with the state dictionary `weights` gives for a graph without ghosts."""
    lengths = vectors.norm(dim=1, keepdim=True)
    x, orders = lengths / options.cutoff, torch.arange(1, options.n_radial + 1).to(vectors)
    basis = math.sqrt(2 / options.cutoff) * torch.sin(orders * math.pi * x) / lengths
    basis = basis * (1 - 21 * x**5 + 35 * x**6 - 15 * x**7)
    ranks = range(options.l_max + 1)
    on_edges = [irreducible_tensor(-vectors / lengths, rank)[:, None] for rank in ranks]
    embedding, species = weights["embedding.weight"], graph.species
    hidden, energies = [embedding[species] / math.sqrt(len(embedding))], []

    for index, (input_rank, output_rank) in enumerate(layer_ranks(options)):
        layer, paths = within(weights, f"layers.{index}."), even_paths(input_rank, options.l_max)
        sources = [linear(h, layer["up.weight"][rank, 0]) for rank, h in enumerate(hidden)]
        radial = perceptron(basis, within(weights, f"radial.functions.networks.{index}."))
        radial = radial * weights["radial.gains"][index]
        by_end: list[list[Tensor]] = [[] for _ in ranks]
        for (l1, l2, l3), factor in zip(paths, radial.chunk(len(paths), 1), strict=True):
            coupled = product(sources[l1][graph.neighbors], l1, on_edges[l2], l2, l3)
            messages = torch.einsum("ec...,ec->ec...", coupled, factor)
            by_end[l3].append(sum_by_index(messages, graph.centers, len(species)))
        matrices = layer["linear.weight"].split([len(sums) for sums in by_end])
        factors = [
            linear(torch.cat(sums, 1), matrix.flatten(0, 2)) / (len(sums) ** 0.5 * mean_neighbors)
            for sums, matrix in zip(by_end, matrices, strict=True)
        ]
        products = product_basis(factors, layer["product.weight"][species], output_rank, options)
        updated = [linear(a, layer["mix.weight"][rank, 0]) for rank, a in enumerate(products)]
        skip = layer["skip.weight"][species] / math.sqrt(options.channels * len(embedding))
        for rank in range(min(input_rank, output_rank) + 1):
            skipped = torch.einsum("ac...,acd->ad...", hidden[rank], skip[:, rank])
            updated[rank] = updated[rank] + skipped
        hidden = updated
        energies.append(perceptron(hidden[0], within(layer, "head.")))
    return torch.cat(energies, 1).sum(1)
