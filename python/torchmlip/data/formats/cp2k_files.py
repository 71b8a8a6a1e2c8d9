"""The files that a CP2K run of several steps writes beside its output."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchmlip.data.formats.common import NotData, parse_text, require_volume
from torchmlip.data.formats.cp2k_output import SINGLE_POINTS, settings_of
from torchmlip.data.text import (
    CutOff,
    LineError,
    Lines,
    atom_count,
    first_text,
    numbers,
    plain_name,
)
from torchmlip.data.units import HARTREE, factor_of
from torchmlip.errors import MLIPError

OUTPUT = r"cp2k\|\s+version\s+string"
PLAIN_TITLE = r"i ?= ?(?P<step>\d+),.*\be ?= ?(?P<energy>\S+)"
EXTENDED_TITLE = (
    r'lattice="(?P<cell>[^"]*)" properties="species:s:1:(?P<what>\w+):r:3" step= ?(?P<step>\d+)'
    r"(?: time= ?\S+)? energy= ?(?P<energy>\S+)"
)
TRAJECTORY = (
    rf"\A\s*\d+\s*\n\s*(?:{re.sub(r'[?]P<[a-z]+>', '', f'{PLAIN_TITLE}|{EXTENDED_TITLE}')})\s*\n"
)
ENDINGS = {
    "positions": "pos-1.xyz",
    "forces": "frc-1.xyz",
    "cells": "1.cell",
    "pressures": "1.stress",
}


class Snapshot(NamedTuple):
    step: int
    values: np.ndarray  # [atoms, 3] as printed, or a table's tensor in our units
    energy: float = 0.0
    names: tuple[str, ...] = ()
    cell: np.ndarray | None = None  # with three decimals


def parse_snapshots(lines: Lines) -> Iterator[Snapshot]:
    for first in lines:
        count, line = atom_count(first), lines.take_whole().lower()
        title = re.fullmatch(PLAIN_TITLE, line) or re.fullmatch(EXTENDED_TITLE, line)
        if title is None:
            raise LineError("Expected CP2K's title, with the step and the energy")
        energy, names, rows, column = HARTREE * numbers([title["energy"]], 1)[0], [], [], []
        lattice = title.groupdict().get("cell")
        cell = np.reshape(numbers(lattice.split(), 9), (3, 3)) if lattice else None
        for _ in range(count):
            name, *words = lines.take().split()
            names.append(name)
            rows.append(numbers(words[:3], 3))
            column.append(words[2])
        lines.require_all_digits(column)
        yield Snapshot(int(title["step"]), np.array(rows), energy, tuple(names), cell)


def parse_table(lines: Lines, quantity: str, unit: str) -> Iterator[Snapshot]:
    """The heading's unit counts, if there is a heading."""
    for line in lines:
        if line.startswith("#"):
            unit = [*re.findall(r"\[(.+?)\]", line), unit, unit][1]
            continue
        step, _, *values = numbers((words := line.split())[:11], 11)
        lines.require_all_digits(words[2:11])
        tensor = np.reshape(values, (3, 3))
        if len(words) > 11 and not lines.is_unfinished:
            require_volume(tensor, numbers(words[11:12], 1)[0], 1e-4)
        yield Snapshot(int(step), factor_of(unit, quantity) * tensor)


class Companion:
    """A file that has some of the trajectory's steps, if it exists."""

    def __init__(self, path: Path | None, quantity: str = "", unit: str = "") -> None:
        def parse(lines: Lines) -> Iterator[Snapshot]:
            return parse_table(lines, quantity, unit) if quantity else parse_snapshots(lines)

        self.path = path
        self._snapshots: Iterator[Snapshot] = parse_text(path, parse) if path else iter(())
        self._step = -1
        self._advance()

    def _advance(self) -> None:
        self._next = None
        with suppress(CutOff):  # which loses only later steps, and the caller reports those
            self._next = next(self._snapshots, None)

    def at(self, step: int) -> Snapshot | None:
        """Both files go back in their steps where a run was restarted."""
        if step <= self._step:
            while self._next is not None and self._next.step > self._step:
                self._step = self._next.step
                self._advance()
        self._step = step
        while self._next is not None and self._next.step < step:
            self._advance()
        if (found := self._next) is None or found.step > step:
            return None
        self._advance()
        return found


class RunFiles(NamedTuple):
    project: str
    outputs: list[Path]  # one for each job
    positions: Path | None = None
    forces: Path | None = None
    cells: Path | None = None
    pressures: Path | None = None

    def all(self) -> list[Path]:
        return [*self.outputs, *filter(None, self[2:])]


@lru_cache(4096)
def project_of(path: Path, _version: tuple[int, int]) -> str | None:
    """That of an output of several steps; "" for a single point, and None for another file."""
    with suppress(MLIPError, CutOff, LineError):
        if re.search(OUTPUT, first_text(path)):
            settings = settings_of(path)
            return "" if settings.get("run type") in SINGLE_POINTS else settings["project name"]
    return None


def run_files(path: Path) -> RunFiles:
    """From any of them."""

    def project(file: Path) -> str | None:
        return project_of(file, (file.stat().st_mtime_ns, file.stat().st_size))

    if (own := project(path)) == "":
        return RunFiles("", [path])
    beside = sorted(file for file in path.parent.iterdir() if file.is_file())
    projects = {file: name for file in beside if (name := project(file))}

    def owner(file: Path) -> str:
        named = [name for name in projects.values() if plain_name(file).startswith(f"{name}-")]
        return max(named, key=len, default=re.sub(r"-\w+-1\.xyz$|-1\.\w+$", "", plain_name(file)))

    own = own or owner(path)
    found: dict[str, Path] = {}
    for kind, ending in ENDINGS.items():  # FILENAME adds a word to the project's name
        files = [x for x in beside if plain_name(x).endswith(f"-{ending}") and owner(x) == own]
        files = [file for file in files if plain_name(file) == f"{own}-{ending}"] or files
        if len(files) > 1:
            listed = " and ".join(file.name for file in files)
            raise MLIPError(f"The {kind} of {path} could be in {listed}. Move one of them away.")
        found |= {kind: files[0]} if files else {}
    outputs = [file for file, name in projects.items() if name == own]
    if not outputs and "positions" not in found and ":pos:" in first_text(path):
        found["positions"] = path
    return RunFiles(own, outputs, **found)


def main_file(path: Path) -> Path:
    """The one that stands for a whole run, so that it is read once."""
    files = run_files(path)
    return files.outputs[0] if files.outputs else files.positions or path


def lacking_output(path: Path) -> NotData:
    return NotData(
        f"{path} is part of a CP2K run, whose cell is in its main output. Put that beside it."
    )
