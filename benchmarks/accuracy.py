"""Trains every architecture under a budget, and prints the tables of docs/accuracy.md.

It takes seven core-hours. Stop it at any time: finished runs are kept, and the others continue. The
speeds are measured after the trainings, and need a quiet machine.
"""

import argparse
import csv
import json
import logging
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import accuracy_plots
import ase.io
import numpy as np
import silicon_properties
import torchmlip
import workloads
from accuracy_runs import FOLDER, RUNS, SMALL, finished_models
from ase import Atoms
from speed import in_turns, lammps_timer
from workloads import DATA, HERE, output_of


class Benchmark(NamedTuple):
    title: str
    metric: str
    tests: list[str]


class Paper(NamedTuple):
    title: str
    parameters: int | None
    training: str
    errors: list[float | None]  # of the energy and the forces for each test set, in meV and Å


BENCHMARKS = {
    "acac": Benchmark("Acetylacetone, RMSE", "rmse", ["test_MD_300K.xyz", "test_MD_600K.xyz"]),
    "rmd17-aspirin": Benchmark("Aspirin, MAE", "mae", ["test.xyz"]),
}
# By the run that each follows in the table. MACE's figures are as the ICTP paper quotes them.
PAPERS = {
    "mace": Paper("MACE", 2_803_984, "", [0.9, 5.1, 4.6, 22.4]),
    "pace-no-booster": Paper("PACE(−EB)", None, "", [0.84, 4.9, 3.8, 18.0]),
    "pace-no-copies": Paper("PACE(−SI)", None, "", [0.95, 5.7, 4.0, 21.3]),
    "pace-hour": Paper("PACE", 3_407_392, "GPU, 25 h, 5,000 epochs", [0.73, 4.2, 3.8, 16.9]),
    "ictp-hour": Paper(
        "ICTP", 2_736_400, "GPU, up to 15 h, 2,000 epochs", [0.76, 5.17, 4.43, 22.9]
    ),
    "pace-aspirin": Paper("PACE", 3_725_216, "GPU, 5,000 epochs", [1.7, 5.8]),
    "gemnet-aspirin": Paper("GemNet-T", 1_892_294, "GPU, 6 days, 2,000 epochs", [None, 9.5]),
}
TITLES = ["Model", "Parameters", "Training", "µs per atom-step", "Energy, meV", "Forces, meV/Å"]


def train(name: str) -> None:
    print(f"Training {name} for {RUNS[name].minutes} minutes", file=sys.stderr)
    subprocess.run([sys.executable, HERE / "accuracy_runs.py", name], check=True)


def molecules(data: str) -> Atoms:
    """64 test frames in one cell, out of each other's reach."""
    gas = Atoms(cell=[80] * 3, pbc=True)
    for n, frame in enumerate(ase.io.read(DATA / data / BENCHMARKS[data].tests[0], ":64")):
        place = [20 * (n // 4**axis % 4) + 10 for axis in range(3)]
        gas += Atoms(frame.numbers, frame.positions - frame.positions.mean(0) + place)
    return gas


def speeds(models: dict[str, Path], rounds: int) -> dict[str, float]:
    """µs per atom-step in LAMMPS."""
    timers, sizes = {}, {}
    for name, model in models.items():
        atoms = molecules(RUNS[name].data)
        timers[name], sizes[name] = lammps_timer(model, atoms, 40), len(atoms)
    times = in_turns(timers, rounds, 1e-6)
    return {name: statistics.median(times[name]) / sizes[name] for name in models}


def errors(model: Path, data: str) -> list[float]:
    _, metric, tests = BENCHMARKS[data]
    found = [json.loads(output_of("mlip", "eval", model, DATA / data / x, "--json")) for x in tests]
    return [1000 * x[f"{label}_{metric}"] for x in found for label in ("energy", "force")]


def figure(by_seed: np.ndarray) -> str:
    """With several seeds, their mean and standard deviation."""
    digits = 2 if by_seed.mean() < 2 else 1
    spread = f" ± {by_seed.std(ddof=1):.{digits}f}" if len(by_seed) > 1 else ""
    return f"{by_seed.mean():.{digits}f}{spread}"


def own_row(name: str, speed: float, found: np.ndarray) -> list[str]:
    model = finished_models(name)[0]
    with model.with_name("metrics.csv").open() as file:
        *_, last = csv.DictReader(file)
    return [
        RUNS[name].title,
        f"{torchmlip.load(model).metadata['parameters']:,}",
        f"{float(last['seconds']) / 60:.0f} min, {float(last['epoch']):,.0f} epochs",
        f"{speed:.0f}",
        *map(figure, found.T),
    ]


def paper_row(paper: Paper) -> list[str]:
    count = f"{paper.parameters:,}" if paper.parameters else ""
    cells = [f"{paper.title}, published", count, paper.training, "", *paper.errors]
    return [f"*{cell}*" if cell else "" for cell in cells]


def print_table(rows: list[list[str]]) -> None:
    lines = [f"| {' | '.join(row + [''] * (len(rows[0]) - len(row)))} |" for row in rows]
    print(lines[0], "|---" * len(rows[0]) + "|", *lines[1:], "", sep="\n", flush=True)


def report(names: list[str], rounds: int) -> None:
    models = {name: finished_models(name)[0] for name in names}
    compared = {name: model for name, model in models.items() if RUNS[name].data in BENCHMARKS}
    found = {
        name: np.array([errors(model, RUNS[name].data) for model in finished_models(name)])
        for name in compared
    }
    times = speeds(compared, rounds)
    rows = [[*TITLES, "Energy at 600 K", "Forces at 600 K"]]
    for data, benchmark in BENCHMARKS.items():
        on_data = [name for name in compared if RUNS[name].data == data]
        rows += [[f"**{benchmark.title}**"]] * bool(on_data)
        for name in on_data:
            rows.append(own_row(name, times[name], found[name]))
            rows += [paper_row(PAPERS[name])] if name in PAPERS else []
    print_table(rows)

    if small := [name for name in compared if name in SMALL]:
        points = {RUNS[name].title: (times[name], *found[name][0, 1::2]) for name in small}
        accuracy_plots.error_against_time(points, FOLDER / "accuracy.png")
    if long := {RUNS[name].title: models[name] for name in models if name.endswith("-hour")}:
        print_table(accuracy_plots.scans(long, FOLDER / "scans.png"))
    if "pace-silicon" in models:
        print_table(silicon_properties.rows(models["pace-silicon"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--jobs", type=int, default=len(workloads.CORES), help="trainings at once")
    parser.add_argument("--rounds", type=int, default=5, help="of the timing")
    arguments = parser.parse_args()
    logging.getLogger("torchmlip").setLevel(logging.ERROR)
    workloads.FOLDER.mkdir(parents=True, exist_ok=True)
    names = [name for name in RUNS if name in arguments.only]
    waiting = [name for name in names if not finished_models(name)]
    waiting.sort(key=lambda name: RUNS[name].minutes * RUNS[name].seeds, reverse=True)
    with ThreadPoolExecutor(arguments.jobs) as pool:
        list(pool.map(train, waiting))
    report(names, arguments.rounds)
    print(f"The plots are in {FOLDER}", file=sys.stderr)


if __name__ == "__main__":
    main()
