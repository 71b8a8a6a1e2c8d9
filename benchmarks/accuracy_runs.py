"""The trainings behind docs/accuracy.md. `accuracy_runs.py NAME` does one, or continues it."""

import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
import torch
import torchmlip
import torchmlip.training.run
from workloads import DATA, HERE

FOLDER = HERE.parent / "runs/accuracy"
ASPIRIN_FRAMES = 1000  # the most that the authors of rMD17 advise


class Run(NamedTuple):
    title: str
    data: str
    minutes: float
    model: dict[str, object]
    seeds: int = 1


PACE = {"architecture": "pace"}
FOUR = PACE | {"n_radial": 4}  # as in its paper
SMALL = {
    "pace": "PACE",
    "ictp": "ICTP",
    "mace": "MACE",
    "leignn": "LEIGNN",
    "gemnet": "GemNet-T",
    "mabnet": "MABNet",
}
RUNS = {
    **{name: Run(title, "acac", 20, {"architecture": name}) for name, title in SMALL.items()},
    "pace-hour": Run("PACE `medium`, `n_radial: 4`", "acac", 60, FOUR | {"preset": "medium"}),
    "ictp-hour": Run("ICTP, 64 channels", "acac", 60, {"architecture": "ictp", "channels": 64}),
    "pace-whole": Run("PACE", "acac", 10, PACE, seeds=3),
    "pace-no-booster": Run("PACE(−EB)", "acac", 10, PACE | {"booster": "one_product"}, seeds=3),
    "pace-no-copies": Run("PACE(−SI)", "acac", 10, PACE | {"self_interaction": "none"}, seeds=3),
    "pace-four": Run("PACE, `n_radial: 4`", "acac", 10, FOUR),
    "pace-aspirin": Run("PACE", "rmd17-aspirin", 30, PACE),
    "gemnet-aspirin": Run("GemNet-T", "rmd17-aspirin", 30, {"architecture": "gemnet"}),
    "pace-silicon": Run("PACE", "mlearn-si", 10, PACE),
}


def data_keys(name: str) -> dict[str, object]:
    """The papers' numbers of training and validation frames."""
    if not (DATA / name).exists():
        sys.exit(f"{DATA / name} is missing. Set TORCHMLIP_DATA to the folder of the sets.")
    if name == "acac":
        return {"train": DATA / "acac/train_300K.xyz"}
    if name == "rmd17-aspirin":
        frames = FOLDER / "aspirin.xyz"
        if not frames.exists():
            ase.io.write(frames, ase.io.read(DATA / name / "train.xyz", f":{ASPIRIN_FRAMES}"))
        return {"train": frames, "valid": 0.05}
    return {"train": DATA / name / "train.xyz"}


def finished_models(name: str) -> list[Path]:
    """One for each seed, or none."""
    output = FOLDER / name
    return sorted(output.rglob("model.pt")) if (output / "finished").exists() else []


def train_on_one_core(config: dict[str, Any]) -> None:
    """Or continue. It leaves the file `finished` in the run folder."""
    output = config["output"]
    torch.set_num_threads(1)
    # Count the budget in CPU time, so that other jobs on the machine do not shorten it.
    torchmlip.training.run.monotonic = time.process_time
    config["training"]["device"] = "cpu"
    if not torchmlip.train(config, resume=any(output.rglob("checkpoint.pt"))).finished:
        sys.exit(f"{output.name} was stopped. Run it again to continue.")
    (output / "finished").touch()


def train(name: str) -> None:
    run = RUNS[name]
    FOLDER.mkdir(parents=True, exist_ok=True)
    training = {"max_minutes": run.minutes, "committee": run.seeds}
    train_on_one_core(
        {
            "data": data_keys(run.data),
            "model": run.model,
            "training": training,
            "output": FOLDER / name,
        }
    )


if __name__ == "__main__":
    train(sys.argv[1])
