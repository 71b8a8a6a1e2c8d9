"""`mlip learn` goes on after a kill at any point, and computes nothing twice."""

import contextlib
import itertools
import json
import signal
import subprocess
import sys
import time

import ase.io
import pytest
from support.commands import error_of, json_of
from support.learning import QUICK, write_copper
from torchmlip.learning import loop
from torchmlip.learning.journal import Journal

COMMAND = f"learn {QUICK} training.epochs=3 learn.rounds=1 learn.max_labels=13 --resume"


class Killed(BaseException):
    pass


@pytest.fixture(autouse=True)
def brief_checks(here, monkeypatch):
    write_copper()
    checks = loop.check_fitness
    monkeypatch.setattr(loop, "check_fitness", lambda *x: itertools.islice(checks(*x), 3))


def assert_whole(found, here, labels=13, repeated=0):
    names = {x.info["structure_id"] for x in ase.io.read("run/frames.xyz", ":")}
    assert (found["ending"], found["labels"], len(names)) == ("labels", labels, labels)
    assert labels <= len((here / "calls").read_text().split()) <= labels + repeated
    last = here / f"run/round-{len(found['rounds']) - 1:02}/model.pt"
    assert (here / "run/model.pt").read_bytes() == last.read_bytes()


def test_a_kill_before_each_entry_of_the_journal(here, monkeypatch):
    """So each part is done twice, and finds what it left the first time."""
    write, seen = Journal.write, set()

    def write_or_die(journal, path):
        state = str([(x.stage, x.trained_bytes) for x in journal.rounds]), journal.fit
        if state not in seen:
            seen.add(state)
            raise Killed
        write(journal, path)

    monkeypatch.setattr(Journal, "write", write_or_die)
    for _ in range(12):
        with contextlib.suppress(Killed):
            found = json_of(COMMAND)
            break
    assert len(seen) == 10
    assert_whole(found, here)

    monkeypatch.setattr(Journal, "write", write)
    assert_whole(json_of("learn run/config.yaml learn.max_labels=15 --resume"), here, 15)


def test_real_signals(here):
    moments = [
        ("run/frames.xyz", signal.SIGKILL),
        ("run/round-00/checkpoint.pt", signal.SIGKILL),
        ("run/round-01/config.yaml", signal.SIGINT),
    ]
    for name, sent in moments:
        command = [sys.executable, "-m", "torchmlip", *COMMAND.split()]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            while not ((path := here / name).exists() and path.stat().st_size):
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.005)
            process.send_signal(sent)
            said = process.communicate(timeout=120)[1]
    assert said.endswith("Continue with: mlip learn run/config.yaml --resume\n")
    assert_whole(json_of("learn run/config.yaml --resume"), here, repeated=1)


def test_a_damaged_or_later_journal_is_named(here):
    (here / "run").mkdir()
    (here / "run/journal.json").write_text("{")
    assert "learn.frames=run/frames.xyz" in error_of(COMMAND)
    (here / "run/journal.json").write_text(json.dumps({"format_version": 99}))
    assert "Upgrade torchmlip" in error_of(COMMAND)
