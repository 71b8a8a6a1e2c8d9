"""The passes over the frames before a training, and their cache."""

import logging
import os
import shutil

import ase.io
import numpy as np
import pytest
from ase.neighborlist import neighbor_list
from support.samples import as_numbers
from torchmlip.data import cache
from torchmlip.data.geometry import KINDS, Ruler
from torchmlip.data.options import ReadOptions
from torchmlip.data.reading import FrameReader
from torchmlip.training.config import resolve_config
from torchmlip.training.dataset import load_dataset


def test_the_survey_equals_a_search_of_each_frame(alloy_frames, tmp_path):
    frames = ase.io.read(alloy_frames, ":6")
    frames[1].pbc, frames[2].pbc, frames[3] = False, [True, False, True], frames[3][:1]
    ase.io.write(tmp_path / "frames.xyz", frames)
    (block,) = FrameReader([str(tmp_path / "frames.xyz")], ReadOptions()).blocks()
    by_frame, by_pair = Ruler(3.5, 4.5)(block)
    for index, frame in enumerate(block.frames()):
        first, second, lengths = neighbor_list("ijd", frame.atoms, 4.5)
        densities = np.bincount(first, (1 - lengths / 3.5).clip(0) ** 3, len(frame.atoms))
        expected = [(lengths < 3.5).sum(), len(lengths), min(densities), max(densities)]
        assert by_frame[index] == pytest.approx([*expected, densities.mean()])
        pairs = [KINDS, 1] @ np.sort(frame.atoms.numbers[[first, second]], axis=0)
        shortest = {pair: lengths[pairs == pair].min() for pair in set(pairs)}
        assert dict(by_pair[by_pair[:, 0] == index, 1:]) == pytest.approx(shortest)


@pytest.fixture
def load(tmp_path, alloy_frames, monkeypatch, caplog):
    """Returns what a data set holds, its log, and whether the files were read."""
    monkeypatch.setenv("TORCHMLIP_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "SECONDS_WORTH_KEEPING", 0)
    (tmp_path / "data").mkdir()
    shutil.copy(alloy_frames, tmp_path / "data/frames.xyz")
    blocks, passes = FrameReader.blocks, []
    monkeypatch.setattr(FrameReader, "blocks", lambda self: passes.append(1) or blocks(self))

    def load(cutoff=4.0, level=logging.INFO, **data):
        passes.clear()
        caplog.clear()
        config = {"data": {"train": tmp_path / "data", **data}, "model": {"cutoff": cutoff}}
        with caplog.at_level(level, "torchmlip"):
            dataset = load_dataset(resolve_config(config))
        held = (as_numbers(dataset.train), dataset.statistics, dataset.digest)
        return held, list(caplog.messages), bool(passes)

    return load


def test_a_second_run_reads_nothing_and_says_the_same(load, monkeypatch):
    first, _, was_read = load(level=logging.ERROR)
    second, log, was_read_again = load()
    assert (first, was_read, was_read_again) == (second, True, False)
    other_cutoff, _, was_read = load(cutoff=3.5)
    monkeypatch.setenv("TORCHMLIP_CACHE", "off")
    assert load() == (second, log, True)
    assert (load(cutoff=3.5)[0], was_read) == (other_cutoff, False)


def test_the_cache_is_never_stale(load, tmp_path):
    first, path = load()[0], tmp_path / "data/frames.xyz"
    before = path.stat()
    head, key, rest = path.read_text().partition("energy=")
    path.write_text(head + key + rest[:4] + str((int(rest[4]) + 1) % 10) + rest[5:])
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    changed = load()[0]
    assert changed[2] != first[2]
    assert load(stress_sign="reversed")[0][2] != changed[2]
    shutil.copy(path, tmp_path / "data/more.xyz")
    assert len(load()[0][0]) == 2 * len(first[0])


def test_a_damaged_entry_is_replaced(load, tmp_path):
    first = load()[0]
    for entry in (tmp_path / "cache/frames").iterdir():
        content = bytearray(entry.read_bytes())
        content[300] ^= 1
        entry.write_bytes(content)
    assert load()[::2] == (first, True)
    assert load()[::2] == (first, False)


def test_the_cache_keeps_to_its_size_and_may_be_unwritable(load, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 40_000)
    for weight in range(1, 6):
        load(config_type_weights={"Default": weight})
    assert 0 < sum(x.stat().st_size for x in (tmp_path / "cache/frames").iterdir()) <= 40_000
    monkeypatch.setenv("TORCHMLIP_CACHE", str(tmp_path / "data/frames.xyz"))
    assert any("read the frames anew" in message for message in load()[1])
