"""The share of one core's peak that each hot kernel reaches. Prints a Markdown table.

Each kernel runs alone, as an operator, on 48 atoms of the silicon cell. Its multiply-adds are
counted from its tables, and the fastest call is set against the fastest run of peak.cpp.
"""

import os
import time
from collections.abc import Callable, Iterator

import torch
import workloads
from torch import Tensor
from torchmlip.data.batches import find_edges
from torchmlip.deployment.trained import read_trained
from torchmlip.layers.freezing import FreezeTarget
from torchmlip.ops.graph import make_graph
from workloads import FOLDER, HERE, Size

ATOMS = 48
MODELS = [(a, Size("silicon", n, 1)) for a in ("mace", "pace") for n in (32, 128)]

Work = tuple[str, Callable[[], object], int]  # name, call, multiply-adds


def peak() -> float:
    FOLDER.mkdir(parents=True, exist_ok=True)
    flags = ["-std=c++20", "-O2", "-march=native", "-ffp-contract=fast", "-I", HERE.parent / "cpp"]
    workloads.output_of("g++", *flags, HERE / "peak.cpp", "-o", FOLDER / "peak")
    return max(float(workloads.output_of(FOLDER / "peak")) for _ in range(5))


def fastest(call: Callable[[], object]) -> float:
    times, deadline = [], time.perf_counter() + 2
    while (start := time.perf_counter()) < deadline:
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def both_ways(
    name: str, function: Callable[..., Tensor], inputs: list[Tensor], counts: tuple[int, int]
) -> Iterator[Work]:
    tracked = [tensor.clone().requires_grad_() for tensor in inputs]
    output = function(*tracked)
    grad_output = torch.randn_like(output)
    yield name, lambda: function(*inputs), counts[0]
    yield (
        f"{name}, gradient",
        lambda: torch.autograd.grad(output, tracked, grad_output, True),
        counts[1],
    )


def hot_kernels(network: torch.nn.Module) -> Iterator[Work]:
    """The second layer's convolution and map, and the first layer's polynomial: the larger ones."""
    atoms, first, second = workloads.silicon(), network.first, network.second
    centers, neighbors, vectors = find_edges(atoms, 5.0)
    kept, species = centers < ATOMS, torch.zeros(len(atoms)).long()
    graph = make_graph(species, centers[kept], neighbors[kept], species[:ATOMS], 1)
    channels, edges, owned = first.product.channels, int(kept.sum()), species[:ATOMS]

    tables = network.radial(vectors, graph)[1]
    convolution, paths = second.convolution, second.convolution.paths
    rows, moments = int(paths[:, 1].sum()), int((paths[:, 1] * (2 * paths[:, 2] + 1)).sum())
    coupling = ATOMS * int(convolution.coupling.count_nonzero())
    counts = (6 * len(paths) + rows + moments, 13 * len(paths) + 3 * rows + 2 * moments)
    inputs = [torch.randn(len(atoms), convolution.source_width, channels), vectors[kept].float()]
    yield from both_ways(
        "Convolution",
        lambda source, vectors: convolution(source, vectors, tables, graph),
        inputs,
        (channels * (edges * counts[0] + coupling), channels * (edges * counts[1] + coupling)),
    )

    polynomial = first.product.polynomial
    terms, pairs, slots = map(len, (polynomial.term_slots, polynomial.pairs, polynomial.slots))
    yield from both_ways(
        "Polynomial",
        lambda x: polynomial(x, first.product.coefficients, owned),
        [torch.randn(ATOMS, first.product.width, channels)],
        (
            ATOMS * channels * (terms + pairs + slots),
            ATOMS * channels * (2 * terms + 3 * pairs + 2 * slots),
        ),
    )

    densities = convolution(*inputs, tables, graph)
    linear = second.linear if hasattr(second, "linear") else second.self_interaction
    matrices = linear.matrices()
    products = densities.numel() * matrices.size(3)
    yield "Matrix product", lambda: linear.apply_to(densities, matrices, owned), products


def main() -> None:
    os.sched_setaffinity(0, workloads.CORES[-1:])
    torch.set_num_threads(1)
    rates: dict[str, list[float]] = {}
    for architecture, size in MODELS:
        potential = read_trained(workloads.our_model(size, architecture))[0].potential()
        potential.freeze_(FreezeTarget(3e-7, 1.6, [0], 28.0))
        potential.set_precision_("float32")
        for name, call, count in hot_kernels(potential.network):
            rates.setdefault(name, []).append(count / fastest(call))
    most = peak()
    names = [f"{architecture.upper()} {size.channels}" for architecture, size in MODELS]
    print(f"\n| Share of {2 * most / 1e9:.0f} GFLOP/s | {' | '.join(names)} |")
    print("|---" * (1 + len(names)) + "|")
    for name, row in rates.items():
        print(f"| {name} | {' | '.join(f'{rate / most:.0%}' for rate in row)} |")


if __name__ == "__main__":
    main()
