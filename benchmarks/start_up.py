"""The seconds that `mlip train` spends on 100,000 frames before it trains, the imports apart."""

import os
import tempfile
from time import perf_counter

import workloads
from torchmlip.training.config import resolve_config
from torchmlip.training.dataset import load_dataset

COPIES = 200


def main() -> None:
    frames = workloads.FOLDER / "many.xyz"
    frames.parent.mkdir(parents=True, exist_ok=True)
    frames.write_text((workloads.DATA / "acac/train_300K.xyz").read_text() * COPIES)
    runs = {
        "First": {},
        "Second": {},
        "With another cutoff": {"model": {"cutoff": 4.5}},
        "With the wall of format version 1": {"format_version": 1},
    }
    print("| Run | Seconds |\n|---|---|")
    with tempfile.TemporaryDirectory() as os.environ["TORCHMLIP_CACHE"]:
        for name, keys in runs.items():
            start = perf_counter()
            load_dataset(resolve_config({"data": {"train": frames}, **keys}))
            print(f"| {name} | {perf_counter() - start:.1f} |", flush=True)
    frames.unlink()


if __name__ == "__main__":
    main()
