"""Repeats the papers' experiments, and prints their tables for docs/accuracy.md.

All of them take about 9 core-hours, so start it in the background: `nohup python papers.py &`.
Stop it at any time. Finished runs are kept, the others continue, and --report prints what there is.
"""

import argparse
import csv
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
import numpy as np
from scans import scans
from trainings import figure, print_table, train_on_one_core
from workloads import CORES, DATA, HERE, output_of

FOLDER = HERE.parent / "runs/papers"
MOLECULES = ("aspirin", "malonaldehyde", "toluene")
FEW_FRAMES = 50  # to train on, and as many again to validate


class Row(NamedTuple):
    title: str
    model: dict[str, Any]
    published: tuple[float, ...] = ()  # by column


class Experiment(NamedTuple):
    title: str
    metric: str
    columns: tuple[str, ...]  # the sets
    budget: dict[str, float]
    seeds: int
    rows: dict[str, Row]


def row(title: str, architecture: str, *published: float, **options: Any) -> Row:
    return Row(title, {"architecture": architecture, **options}, published)


EXPERIMENTS = {
    "rmd17": Experiment(
        "rMD17, 950 frames",
        "force_mae",
        MOLECULES,
        {"max_minutes": 30},
        1,
        {
            "pace": row("PACE", "pace", 5.8, 3.6, 1.1),
            "ictp": row("ICTP", "ictp", 6.67, 4.96, 1.61),
            "gemnet": row("GemNet-T", "gemnet", 9.5, 6.6, 2.2),
        },
    ),
    "rmd17-short": Experiment(
        "rMD17, 950 frames, five minutes",
        "force_mae",
        MOLECULES,
        {"max_minutes": 5},
        1,
        {"mabnet": row("MABNet", "mabnet"), "leignn": row("LEIGNN", "leignn")},
    ),
    "few-frames": Experiment(
        f"rMD17, {FEW_FRAMES} frames",
        "force_mae",
        tuple(f"few-{name}" for name in MOLECULES),
        {"max_minutes": 4},
        1,
        {"ictp": row("ICTP", "ictp", 40.2, 42.9, 11.2)},
    ),
    "hot": Experiment(
        "Acetylacetone at 600 K",
        "force_rmse",
        ("acetylacetone",),
        {"max_minutes": 30},
        1,
        {"pace": row("PACE", "pace", 16.9), "ictp": row("ICTP", "ictp", 22.9)},
    ),
    "pace-parts": Experiment(
        "PACE at equal epochs",
        "force_rmse",
        ("acetylacetone-300K",),
        {"epochs": 30},
        3,
        {
            "whole": row("PACE", "pace", 4.2),
            "no-booster": row("PACE(−EB)", "pace", 4.9, booster="one_product"),
            "no-copies": row("PACE(−SI)", "pace", 5.7, self_interaction="none"),
        },
    ),
    "quadruplets": Experiment(
        "GemNet at equal epochs",
        "force_mae",
        ("aspirin",),
        {"epochs": 30},
        3,
        {"t": row("T", "gemnet", 9.5), "q": row("Q", "gemnet", 9.7, variant="Q")},
    ),
    "global-node": Experiment(
        "LEIGNN at equal epochs",
        "force_mae",
        ("aspirin", "dipeptides"),
        {"epochs": 30},
        3,
        {
            "with": row("With the global node", "leignn"),
            "without": row("Without it", "leignn", **{"global": False}),
        },
    ),
    "body-orders": Experiment(
        "MABNet at equal epochs",
        "force_mae",
        ("dipeptides",),
        {"epochs": 10},
        3,
        {str(n): row(f"`body_order: {n}`", "mabnet", body_order=n) for n in (2, 3, 4)},
    ),
}


class Run(NamedTuple):
    experiment: str
    row: str
    column: str
    seed: int

    @property
    def folder(self) -> Path:
        return FOLDER / "-".join(map(str, self))

    @property
    def result(self) -> Path:
        return self.folder / "errors.json"


def runs_of(name: str) -> list[Run]:
    """Seed by seed, so that a table fills evenly."""
    _, _, columns, _, seeds, rows = EXPERIMENTS[name]
    return [Run(name, row, x, seed) for seed in range(seeds) for row in rows for x in columns]


def frames_of(name: str) -> tuple[dict[str, Any], Path]:
    """The papers' training and validation frames, and the test frames."""
    if not DATA.exists():
        sys.exit(f"{DATA} is missing. Set TORCHMLIP_DATA to the folder of the sets.")
    if name.startswith("acetylacetone"):
        kelvin = name.partition("-")[2] or "600K"
        return {"train": DATA / "acac/train_300K.xyz"}, DATA / f"acac/test_MD_{kelvin}.xyz"
    if name == "dipeptides":
        folder = DATA / "spice-dipeptides"
        return {"train": folder / "train.xyz", "valid": folder / "val.xyz"}, folder / "test.xyz"
    folder = DATA / "rmd17" / name.removeprefix("few-")
    if name in MOLECULES:
        return {"train": folder / "train.xyz", "valid": 0.05}, folder / "test.xyz"
    if not (few := FOLDER / f"{name}.xyz").exists():
        ase.io.write(few, ase.io.read(folder / "train.xyz", f":{2 * FEW_FRAMES}"))
    return {"train": few, "valid": 0.5}, folder / "test.xyz"


def train(run: Run) -> None:
    experiment, (data, test) = EXPERIMENTS[run.experiment], frames_of(run.column)
    if not (run.folder / "finished").exists():
        model, training = experiment.rows[run.row].model, {**experiment.budget, "seed": run.seed}
        train_on_one_core(
            {"data": data, "model": model, "training": training, "output": run.folder}
        )
    command = [sys.executable, "-m", "torchmlip", "eval", run.folder / "model.pt", test, "--json"]
    with (run.folder / "metrics.csv").open() as file:
        *_, last = csv.DictReader(file)
    spent = {"epochs": float(last["epoch"]), "minutes": float(last["seconds"]) / 60}
    run.result.write_text(json.dumps(json.loads(output_of(*command)) | spent))


def train_apart(run: Run) -> None:
    print(f"Training {run.folder.name}", file=sys.stderr, flush=True)
    subprocess.run([sys.executable, __file__, "--run", run.folder.name], check=True)


def cell(experiment: Experiment, runs: list[Run], published: float | None) -> str:
    if not all(run.result.exists() for run in runs):
        return "not run"
    found = [json.loads(run.result.read_text()) for run in runs]
    errors, epochs, minutes = np.array(
        [[1000 * x[experiment.metric], x["epochs"], x["minutes"]] for x in found]
    ).T
    is_timed = "max_minutes" in experiment.budget
    remarks = [f"{epochs.mean():,.0f} epochs" if is_timed else f"{minutes.mean():.1f} min"]
    if published:
        remarks.append(f"{errors.mean() / published:.2f} times the paper's {published:g}")
    return f"{figure(errors)} ({'; '.join(remarks)})"


def report(name: str) -> None:
    experiment, runs = EXPERIMENTS[name], runs_of(name)
    columns = [column.removeprefix("few-").capitalize() for column in experiment.columns]
    rows = [[f"{experiment.title}: force {experiment.metric[6:].upper()}, meV/Å", *columns]]
    for key, (title, _, published) in experiment.rows.items():
        by_column = [[x for x in runs if x[1:3] == (key, column)] for column in experiment.columns]
        pairs = zip(by_column, published or [None] * len(by_column), strict=True)
        rows.append([title, *(cell(experiment, *pair) for pair in pairs)])
    print_table(rows)
    if name == "hot" and all(run.result.exists() for run in runs):
        models = {experiment.rows[run.row].title: run.folder / "model.pt" for run in runs}
        print_table(scans(models, FOLDER / "scans.png"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--jobs", type=int, default=len(CORES), help="trainings at once")
    parser.add_argument("--report", action="store_true", help="train nothing")
    parser.add_argument("--run", help="do only the run that has this folder")
    arguments = parser.parse_args()
    FOLDER.mkdir(parents=True, exist_ok=True)
    runs = {run.folder.name: run for name in arguments.only for run in runs_of(name)}
    if arguments.run:
        return train(runs.get(arguments.run) or parser.error(f"there is no run {arguments.run}"))
    waiting = [run for run in runs.values() if not (arguments.report or run.result.exists())]
    with ThreadPoolExecutor(arguments.jobs) as pool:
        list(pool.map(train_apart, waiting))
    for name in arguments.only:
        report(name)


if __name__ == "__main__":
    main()
