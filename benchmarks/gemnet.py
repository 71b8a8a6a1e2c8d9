"""GemNet at the paper's size on silicon: against lists, and against the core's peak."""

import copy
import logging
import os
import statistics
from collections.abc import Iterator
from pathlib import Path

import torch
import torchmlip
import workloads
from speed import Row, burst_timer, in_turns, print_table
from torchmlip.data.batches import find_edges
from torchmlip.deployment.entry_points import EntryPoints
from torchmlip.deployment.torchscript import structure_tensors
from torchmlip.deployment.trained import read_trained
from torchmlip.models.gemnet.lists import use_lists_
from workloads import FOLDER, HERE, run_lammps, silicon

CELLS = {"T": (3, 3, 3), "Q": (1, 1, 1)}  # a list of quadruplets takes 0.5 GB for each atom
PASSES = 3  # forward multiply-adds are counted, and forces as twice that again


def peak() -> float:
    """Multiply-adds in a second, on one core."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    flags = ["-std=c++20", "-O2", "-march=native", "-ffp-contract=fast", "-I", HERE.parent / "cpp"]
    workloads.output_of("g++", *flags, HERE / "peak.cpp", "-o", FOLDER / "peak")
    return max(float(workloads.output_of(FOLDER / "peak")) for _ in range(5))


def paper_model(variant: str) -> Path:
    options = {"architecture": "gemnet", "preset": "paper", "variant": variant}
    return workloads.briefly_trained("silicon", f"gemnet-{variant}-paper", options, epochs=0)


def multiply_adds(variant: str, neighbors: float, hops: float) -> float:
    """For one atom's energy, in four blocks of width 128."""
    on_edges, on_atoms = 147_456 + 106_048 + 4_480, 196_736
    if variant == "Q":
        on_edges += 92_288
        on_atoms += hops * (3_584 + 1_984 * neighbors) + 416 * neighbors**2
    return 4 * (neighbors * on_edges + on_atoms)


def against_lists(rounds: int) -> Iterator[Row]:
    """ms per atom-step, outside TorchScript"""
    for variant, cells in CELLS.items():
        potential = read_trained(paper_model(variant))[0].potential().requires_grad_(False)
        potential.set_precision_("float32")
        listed, atoms = copy.deepcopy(potential), silicon(cells)
        use_lists_(listed)
        timers = {}
        for name, form in (("with lists", listed), ("ours", potential)):
            module, tensors = EntryPoints(form, ["Si"]), structure_tensors(atoms)
            timers[name] = burst_timer(lambda m=module, t=tensors: m(*t), 1)
        yield f"GemNet-{variant}, {len(atoms)} atoms", in_turns(timers, rounds, 1e-3 * len(atoms))


def print_shares(rounds: int) -> None:
    atoms = silicon()
    counts = [len(find_edges(atoms, cutoff)[0]) / len(atoms) for cutoff in (5.0, 10.0)]
    print("\n| In LAMMPS, 216 atoms | ms per atom-step | GFLOP per atom-step | Share of the peak |")
    print("|---|---|---|---|")
    for variant in CELLS:
        model, work = paper_model(variant), PASSES * multiply_adds(variant, *counts)
        runs = [(run_lammps(model, atoms, 2).seconds / len(atoms), peak()) for _ in range(rounds)]
        seconds, rate = statistics.median(run[0] for run in runs), max(run[1] for run in runs)
        share = f"{work / seconds / rate:.0%} of {2 * rate / 1e9:.0f} GFLOP/s"
        print(
            f"| GemNet-{variant} | {1e3 * seconds:.2f} | {2 * work / 1e9:.2f} | {share} |",
            flush=True,
        )


if __name__ == "__main__":
    logging.getLogger(torchmlip.__name__).setLevel(logging.ERROR)
    os.sched_setaffinity(0, workloads.CORES[-1:])
    torch.set_num_threads(1)
    print_table(against_lists, 3)
    print_shares(3)
