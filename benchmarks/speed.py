"""Our speed against mace-torch, and with more cores and atoms. Prints Markdown tables.

Run it on a quiet machine. docs/performance.md gives the method and the figures.
"""

import argparse
import gc
import itertools
import logging
import os
import statistics
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path

import ase.io
import torch
import workloads
from torchmlip.ase import MLIPCalculator
from training_step import training_timer
from workloads import (
    FOLDER,
    Size,
    five_frames,
    our_model,
    peer_timer,
    run_lammps,
    silicon,
    training_config,
)

SMALL = Size("silicon", 32, 1)
IN_DYNAMICS = [SMALL, Size("silicon", 128, 1), Size("Li-P-S", 64, 2)]
IN_TRAINING = [Size(system, n, 1) for system in ("acetylacetone", "silicon") for n in (32, 128)]
ARCHITECTURES = ["mace", "pace", "ictp"]  # those that have the peer's sizes
SCALED = ["mace", "pace"]

Timer = Callable[[], float]
Row = tuple[str, dict[str, list[float]]]  # the work, and each contender's time in each round


def in_turns(timers: dict[str, Timer], rounds: int, unit: float) -> dict[str, list[float]]:
    """All take turns, so that all see the same machine."""
    times = [[timer() / unit for timer in timers.values()] for _ in range(rounds)]
    return dict(zip(timers, map(list, zip(*times, strict=True)), strict=True))


def lammps_timer(model: Path, atoms: ase.Atoms, steps: int, **options: int | str) -> Timer:
    return lambda: run_lammps(model, atoms, steps, **options).seconds


def dynamics(rounds: int) -> Iterator[Row]:
    """µs per atom-step"""
    for size in IN_DYNAMICS:
        atoms, steps = workloads.structure(size.system), 6400 // size.channels
        ours = {a.upper(): lammps_timer(our_model(size, a), atoms, steps) for a in ARCHITECTURES}
        ase.io.write(FOLDER / "structure.xyz", atoms)
        with peer_timer("step", FOLDER / "structure.xyz", size) as peer:
            yield str(size), in_turns({"mace-torch": peer, **ours}, rounds, 1e-6 * len(atoms))


def burst_timer(step: Callable[[], object], count: int) -> Timer:
    step()
    return lambda: timeit.timeit(step, "gc.enable()", number=count, globals={"gc": gc}) / count


def calculator_timer(model: Path, frames: Path) -> Timer:
    calculator, structures = MLIPCalculator(model, "cpu"), itertools.cycle(ase.io.read(frames, ":"))
    return burst_timer(lambda: calculator.get_forces(next(structures)), 1000)


def molecule(rounds: int) -> Iterator[Row]:
    """µs per step through ASE"""
    size = Size("acetylacetone", 32, 1)
    frames = five_frames(size.system)
    ours = {a.upper(): calculator_timer(our_model(size, a), frames) for a in ARCHITECTURES}
    with peer_timer("calculator", frames, size) as peer:
        yield str(size), in_turns({"mace-torch": peer, **ours}, rounds, 1e-6)


def training(rounds: int) -> Iterator[Row]:
    """ms per step of five frames"""
    for size in IN_TRAINING:
        ours = {a.upper(): training_timer(training_config(size, a)) for a in ARCHITECTURES}
        with peer_timer("train", five_frames(size.system), size) as peer:
            yield str(size), in_turns({"mace-torch": peer, **ours}, rounds, 1e-3)


def cores(rounds: int) -> Iterator[Row]:
    """µs per atom-step at 4,096 atoms"""
    atoms = silicon((8, 8, 8))
    ways = {"one core": {}, "two ranks": {"ranks": 2}, "two threads": {"threads": 2}}
    for architecture in SCALED:
        model = our_model(SMALL, architecture)
        timers = {name: lammps_timer(model, atoms, 30, **way) for name, way in ways.items()}
        yield f"{architecture.upper()}, {SMALL}", in_turns(timers, rounds, 1e-6 * len(atoms))


def sizes(rounds: int) -> Iterator[Row]:
    """µs per atom-step"""
    crystals = [silicon(cells) for cells in ((5, 5, 5), (11, 11, 11), (24, 23, 23))]

    def timer(model: Path, atoms: ase.Atoms) -> Timer:
        return lambda: run_lammps(model, atoms, 1 + 50_000 // len(atoms)).seconds / len(atoms)

    for architecture in SCALED:
        model = our_model(SMALL, architecture)
        timers = {f"{len(atoms):,} atoms": timer(model, atoms) for atoms in crystals}
        yield f"{architecture.upper()}, {SMALL}", in_turns(timers, min(rounds, 3), 1e-6)


def cell(times: list[float], first: list[float]) -> str:
    """The median time, and the median of the first contender's time over this one's."""
    ratio = statistics.median(a / b for a, b in zip(first, times, strict=True))
    text = f"{statistics.median(times):,.1f}"
    return text if times is first else f"{text} ({ratio:.{1 if ratio > 3 else 2}f}×)"


def print_table(section: Callable[[int], Iterator[Row]], rounds: int) -> list[Row]:
    rows: list[Row] = []
    for work, times in section(rounds):
        if not rows:
            print(f"\n| {section.__doc__} | {' | '.join(times)} |")
            print("|---" * (1 + len(times)) + "|")
        first = next(iter(times.values()))
        print(f"| {work} | {' | '.join(cell(t, first) for t in times.values())} |", flush=True)
        rows.append((work, times))
    return rows


def plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for place, name in enumerate(rows[0][1]):
        times = [statistics.median(row[name]) for _, row in rows]
        label = name if place == 0 else f"torchmlip {name}"
        bars = axes.barh([n + 0.22 * place for n in range(len(rows))], times, 0.2, label=label)
        axes.bar_label(bars, fmt="{:,.0f}", padding=2, fontsize=8)
    axes.set_yticks([n + 0.33 for n in range(len(rows))], [work for work, _ in rows])
    axes.set(xscale="log", xlabel="µs per atom-step, one core", xlim=(3, 3 * axes.get_xlim()[1]))
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    sections = {f.__name__: f for f in (dynamics, molecule, training, cores, sizes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--architectures", nargs="+", choices=ARCHITECTURES, default=ARCHITECTURES)
    arguments = parser.parse_args()
    ARCHITECTURES[:] = arguments.architectures
    logging.getLogger("torchmlip").setLevel(logging.ERROR)
    os.sched_setaffinity(0, workloads.CORES[-1:])
    torch.set_num_threads(1)
    print(f"Instruction set: {torch.ops.torchmlip.instruction_set()}")
    for name in arguments.only:
        rows = print_table(sections[name], arguments.rounds)
        if name == "dynamics":
            plot(rows, FOLDER / "speed.png")


if __name__ == "__main__":
    main()
