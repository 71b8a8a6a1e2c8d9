"""Two processes under torchrun."""

import csv
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torchmlip
import yaml
from support.programs import run, succeeded
from support.training import train
from torchmlip.training.yaml_files import with_overrides


def torchrun(config, folder):
    (folder / "job.yaml").write_text(yaml.safe_dump(config))
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    launcher += [
        "--rdzv-backend",
        "c10d",
        "--rdzv-endpoint",
        "127.0.0.1:0",
        "--local-addr",
        "127.0.0.1",
    ]
    return [*launcher, "-m", "torchmlip", "train", str(folder / "job.yaml")]


def history(folder):
    rows = list(csv.DictReader((Path(folder) / "metrics.csv").read_text().splitlines()))
    return [{key: float(x) for key, x in row.items() if key != "seconds"} for row in rows]


def test_an_odd_count_and_an_early_stop_are_as_in_one_process(tiny_config, tmp_path):
    # Of 17 frames, the last batch leaves one process without any. At this rate it soon stalls.
    settings = "epochs=200 batch_size=4 dtype=float64 patience=1 learning_rate=0.3 optimizer=adam"
    config = with_overrides(
        tiny_config, ["data.valid=0.15", *(f"training.{x}" for x in settings.split())]
    )
    alone = train(config, f"output={tmp_path / 'alone'}")
    process = succeeded(run(*torchrun(config, tmp_path)))
    assert process.stdout.count("Model:") == process.stderr.count("2 process(es)") == 1
    assert "Warning" not in process.stderr
    assert 1 < len(history(alone.folder)) < 200
    for one, two in zip(history(alone.folder), history(config["output"]), strict=True):
        assert two == pytest.approx(one, rel=1e-5)


def test_a_signal_stops_both_and_leaves_a_model(tiny_config, tmp_path):
    config = with_overrides(tiny_config, ["training.epochs=null", "training.max_minutes=30"])
    config["model"] = {"architecture": "leignn", "channels": 8}  # some of its weights are idle
    folder = Path(config["output"])
    with subprocess.Popen(torchrun(config, tmp_path), stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (folder / "metrics.csv").exists():
            time.sleep(0.2)
        time.sleep(2)
        process.terminate()
        assert "Continue it with" in process.communicate(timeout=300)[1]
    assert torchmlip.load(folder / "model.pt").metadata["architecture"] == "leignn"
    assert train(config, "training.max_minutes=1e-3", resume=True).finished
