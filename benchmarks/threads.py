"""What a second thread does to a training step and a LAMMPS step, beside other busy processes."""

import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torchmlip
import workloads

CORES = sorted(os.sched_getaffinity(0))[:2]
TRAINING = """
import sys, time, torch
from torchmlip.training.config import resolve_config
from torchmlip.training.dataset import load_dataset
from torchmlip.training.trainer import Trainer
config = resolve_config({"data": {"train": sys.argv[1]}, "training": {"synthetic_weight": 0}})
trainer = Trainer(config, load_dataset(config))
trainer.train_step()
start, steps = time.perf_counter(), 0
while time.perf_counter() < start + 3:
    trainer.train_step()
    steps += 1
print("Loop time of", time.perf_counter() - start, "for", steps, "steps")
"""
DYNAMICS = """
units metal
lattice diamond 5.43
region box block 0 3 0 3 0 3
create_box 1 box
create_atoms 1 box
pair_style mlip
pair_coeff * * ${model} Si
velocity all create 300 1
fix md all nve
run 2 post no
timer timeout 3 every 1
run 100000 post no
"""


@contextmanager
def busy(processes: int) -> Iterator[None]:
    started = [subprocess.Popen([sys.executable, "-c", "while 1: pass"]) for _ in range(processes)]
    try:
        yield
    finally:
        for process in started:
            process.kill()
            process.wait()


def step_time(command: list[str | Path], threads: int) -> float:
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
    printed = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    seconds, steps = re.findall(r"Loop time of (\S+) .*for (\d+) steps", printed.stdout)[-1]
    return float(seconds) / int(steps)


def main() -> None:
    os.sched_setaffinity(0, CORES)
    frames, folder = workloads.DATA / "mlearn-si/test.xyz", workloads.FOLDER / "threads"
    config = {"data": {"train": frames}, "training": {"epochs": 2}, "output": folder}
    model = folder / "model.pt" if folder.exists() else torchmlip.train(config).model
    (folder / "in.md").write_text(DYNAMICS)
    commands: list[list[str | Path]] = [
        [sys.executable, "-c", TRAINING, frames],
        ["lmp", "-in", folder / "in.md", "-var", "model", model, "-log", "none"],
    ]
    print("The time on two threads over that on one, on two cores.\n")
    print("| Other busy processes | Training | LAMMPS |\n|---|---|---|")
    for others in range(3):
        with busy(others):
            ratios = [step_time(command, 2) / step_time(command, 1) for command in commands]
        print(f"| {others} | {ratios[0]:.2f} | {ratios[1]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
