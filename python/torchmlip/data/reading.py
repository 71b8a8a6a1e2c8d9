"""Frames from a user's files, one at a time, with a log of what each file gave."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchmlip import files
from torchmlip.data.block import Block
from torchmlip.data.formats.common import NotData
from torchmlip.data.frames import Frame, Labels
from torchmlip.data.gathering import Gatherer
from torchmlip.data.labels import USUAL_NAMES
from torchmlip.data.options import ReadOptions, option_name
from torchmlip.data.plausibility import Plausibility
from torchmlip.data.progress import reading_progress
from torchmlip.data.sources import Source, find_sources
from torchmlip.data.text import CutOff
from torchmlip.errors import MLIPError, cause_of, suggest

logger = logging.getLogger(__name__)

MOST_LOGGED_FILES = 20


@dataclass
class FileLog:
    path: Path
    format: str
    frames: int
    counts: Counter[str]  # by label
    keys: dict[str, set[str]]
    units: list[str]

    def __str__(self) -> str:
        labels = [
            f"{label} on {self.counts[label]}"
            + (f" ({', '.join(sorted(self.keys[label]))})" if self.counts[label] else "")
            for label in Labels._fields
        ]
        units = f", from {' and '.join(self.units)}" if self.units else ""
        return f"{self.path} ({self.format}{units}): {self.frames} frames; {', '.join(labels)}"


class FrameReader:
    """Iterate once, over its frames or its blocks.

    Attributes:
        files: What was read.
        keys: The names of all keys and columns.
        doubts: The warnings of labels that cannot be right.
    """

    def __init__(self, names: Sequence[str], options: ReadOptions) -> None:
        self.names = names
        self.options = options
        self.sources = find_sources(names, options.all_formats)
        self.files: list[FileLog] = []
        self.keys: set[str] = set()
        self.doubts: list[str] = []
        require_one_meaning(self.sources, options)

    def refuse_to_overwrite(self, output: Path | None) -> None:
        if output is not None:
            named = [Path(name).expanduser() for name in self.names]
            files.refuse_to_overwrite(output, named + self.input_files())

    def input_files(self) -> list[Path]:
        """All that the frames depend on."""
        return [file for path, kind, _ in self.sources for file in kind.inputs(path)]

    def __iter__(self) -> Iterator[Frame]:
        return (frame for block in self.blocks() for frame in block.frames())

    def blocks(self) -> Iterator[Block]:
        with reading_progress([source.path for source in self.sources]) as show:
            for index, source in enumerate(self.sources):
                try:
                    for block in self._read(source):
                        yield block
                        show(index, len(block))
                except NotData as error:
                    if source.is_named or len(self.sources) == 1:
                        raise
                    logger.warning(f"Passed over: {error}")
        if rest := self.files[MOST_LOGGED_FILES:]:
            counts = ", ".join(f"{x} on {sum(f.counts[x] for f in rest)}" for x in Labels._fields)
            logger.info(
                f"Read {len(rest)} more files: {sum(f.frames for f in rest)} frames; {counts}"
            )
        listed = ", ".join(self.names)
        if not any(file.frames for file in self.files):
            raise MLIPError(f"{listed} is empty: it holds no whole frame with valid labels.")
        for label in USUAL_NAMES:
            key, seen = self.options.key_of(label), sorted(self.keys)
            if key is not None and key.lower() not in map(str.lower, seen):
                hint = suggest(key, seen) if seen else "It has no keys at all."
                raise MLIPError(f"No frame of {listed} has the {label} key '{key}'. {hint}")

    def _read(self, source: Source) -> Iterator[Block]:
        path, kind, _ = source
        gathered, is_kinetic = Gatherer(str(path), kind, self.options), False
        checks = Plausibility(self.options, trusts_stress=kind.units == "own")
        for block in self._gather(source, gathered):
            with np.errstate(all="ignore"):  # absurd values are what it looks for
                checks.inspect_(block)
            is_kinetic |= bool(block.is_kinetic.any())
            yield block
        if kind.wrong_scale and (ratio := checks.changes.wrong_ratio()):
            raise MLIPError(
                f"{path}: from frame to frame, the energy changes by {ratio:.3g} times the work "
                f"of the forces. {kind.wrong_scale}"
            )
        self.keys |= gathered.seen
        log = FileLog(
            path, kind.name, gathered.frames, checks.labels, gathered.chosen, gathered.units
        )
        self.files.append(log)
        if len(self.files) <= MOST_LOGGED_FILES:
            logger.info(f"Read {log}")
        if gathered.placeholders:
            logger.info(f"{path}: {gathered.placeholders} label(s) of weight 0 are not used")
        if gathered.unused_tensors:
            logger.warning(
                f"{path}: frames without a periodic cell have no stress; theirs is not used."
            )
        if is_kinetic and not self.options.stress_key:
            logger.warning(
                f"{path}: the stress is the pressure tensor of the dynamics, which includes the "
                "atoms' motion. Training and evaluation use it only with "
                f"{option_name('stress_key')} set to 'stress'."
            )
        doubts = checks.doubts()
        for remark in checks.gaps() + doubts:
            logger.warning(f"{path}: {remark}")
        self.doubts += [f"{path}: {doubt}" for doubt in doubts]

    def _gather(self, source: Source, gathered: Gatherer) -> Iterator[Block]:
        path, kind, _ = source
        try:
            for record in kind.read(path, self.options):
                gathered.add(record)
                if gathered.is_full and (block := gathered.block()):
                    yield block
            if not gathered.frames and len(self.sources) > 1:
                logger.warning(f"{path} holds no frame.")
        except CutOff as error:
            detail = f" ({error})" if str(error) else ""
            if len(self.sources) == 1 and not gathered.frames:
                raise MLIPError(f"{path} is cut off{detail} and holds no whole frame.") from None
            logger.warning(
                f"{path} is cut off{detail}. Its {gathered.frames} whole frame(s) are read."
            )
        except (MLIPError, MemoryError):
            raise
        except Exception as error:  # libraries raise errors of every kind
            raise MLIPError(
                f"{path} cannot be read as {kind.name} after {gathered.frames} frame(s): "
                f"{cause_of(error)}. Check that the file is whole."
            ) from None
        if block := gathered.block():
            yield block


def require_one_meaning(sources: Sequence[Source], options: ReadOptions) -> None:
    """Units that are given for files that state none must not rescale others unnoticed."""
    given = [
        key
        for key, usual in (("energy_unit", "eV"), ("length_unit", "Angstrom"))
        if getattr(options, key) not in (None, usual)
    ]
    by_units = {source.format.units: source.path for source in sources}
    if given and {"usual", "unstated"} <= by_units.keys():
        raise MLIPError(
            f"{option_name(given[0])} would apply to {by_units['usual']} as well as to "
            f"{by_units['unstated']}. Convert the latter first, with 'mlip data --output'."
        )


def keep_targets_(block: Block, options: ReadOptions) -> None:
    """Takes out the labels that a model is not meant to match."""
    if not options.stress_key:
        block.stresses[block.is_kinetic] = np.nan
    if options.fixed_atoms == "exclude":
        block.forces[block.fixed] = np.nan
