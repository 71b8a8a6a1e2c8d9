"""Frames from a user's files, one at a time, with a log of what each file gave."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchmlip import files
from torchmlip.data.frames import FIXED, KINETIC_STRESS, Frame, Labels
from torchmlip.data.labels import (
    USUAL_NAMES,
    Units,
    choose_keys,
    choose_units,
    take_frame,
    values_of,
)
from torchmlip.data.options import ReadOptions, option_name
from torchmlip.data.sources import Source, find_sources
from torchmlip.data.text import CutOff
from torchmlip.errors import MLIPError, suggest

logger = logging.getLogger(__name__)

MOST_LOGGED_FILES = 20
REMARKS = {
    "no cell": "frames without a periodic cell have no stress; theirs is not used.",
    "kinetic": (
        "the stress is the pressure tensor of the dynamics, which includes the atoms' motion. "
        f"Training and evaluation use it only with {option_name('stress_key')} set to 'stress'."
    ),
    "zeroed": (
        "the forces on the fixed atoms are exactly zero, so the raw ones may be lost. To leave "
        f"those atoms out, set {option_name('fixed_atoms')} to exclude."
    ),
}


@dataclass
class FileLog:
    path: Path
    format: str
    frames: int = 0
    counts: Counter[str] = field(default_factory=Counter)  # by label
    keys: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    units: Units = field(default_factory=Units)

    def __str__(self) -> str:
        labels = [
            f"{label} on {self.counts[label]}"
            + (f" ({', '.join(sorted(self.keys[label]))})" if self.counts[label] else "")
            for label in Labels._fields
        ]
        units = "" if self.units == Units() else f", from {' and '.join(self.units)}"
        return f"{self.path} ({self.format}{units}): {self.frames} frames; {', '.join(labels)}"


class FrameReader:
    """Iterate once. `files` then says what was read."""

    def __init__(self, names: Sequence[str], options: ReadOptions) -> None:
        self.names = names
        self.options = options
        self.sources = find_sources(names)
        self.files: list[FileLog] = []
        self._seen_keys: set[str] = set()
        require_one_meaning(self.sources, options)

    def refuse_to_overwrite(self, output: Path | None) -> None:
        if output is not None:
            named = [Path(name).expanduser() for name in self.names]
            files.refuse_to_overwrite(output, named + [source.path for source in self.sources])

    def __iter__(self) -> Iterator[Frame]:
        for source in self.sources:
            yield from self._read(source)
            if len(self.files) <= MOST_LOGGED_FILES:
                logger.info(f"Read {self.files[-1]}")
        if rest := self.files[MOST_LOGGED_FILES:]:
            counts = ", ".join(f"{x} on {sum(f.counts[x] for f in rest)}" for x in Labels._fields)
            logger.info(
                f"Read {len(rest)} more files: {sum(f.frames for f in rest)} frames; {counts}"
            )
        listed = ", ".join(self.names)
        if not any(file.frames for file in self.files):
            raise MLIPError(f"{listed} is empty: it holds no whole frame.")
        for label in USUAL_NAMES:
            key, seen = self.options.key_of(label), sorted(self._seen_keys)
            if key is not None and key.lower() not in map(str.lower, seen):
                hint = suggest(key, seen) if seen else "It has no keys at all."
                raise MLIPError(f"No frame of {listed} has the {label} key '{key}'. {hint}")

    def _read(self, source: Source) -> Iterator[Frame]:
        path, kind = source
        log, options, remarks = FileLog(path, kind.name), self.options, set[str]()
        if kind.units == "own":
            options = options.model_copy(update={"stress_unit": None, "stress_sign": "usual"})
        self.files.append(log)
        try:
            for record in kind.read(path, options):
                log.frames += 1
                origin = f"{path}, frame {log.frames}"
                log.units = choose_units(record.atoms, kind, options, origin)
                self._seen_keys.update(values_of(record.atoms))
                keys = choose_keys(record.atoms, kind, options, origin)
                frame = take_frame(record, keys, log.units, options, origin)
                for label, key in keys.items():
                    log.keys["stress" if label == "virial" else label].update([key] if key else [])
                log.counts.update(k for k, x in frame.labels._asdict().items() if x is not None)
                has_tensor = bool(keys["stress"] or keys["virial"])
                for remark in sorted(remarks_on(frame, has_tensor, options) - remarks):
                    remarks.add(remark)
                    logger.warning(f"{path}: {REMARKS[remark]}")
                yield frame
        except CutOff as error:
            detail = f" ({error})" if str(error) else ""
            if len(self.sources) == 1 and not log.frames:
                raise MLIPError(f"{path} is cut off{detail} and holds no whole frame.") from None
            logger.warning(f"{path} is cut off{detail}. Its {log.frames} whole frame(s) are read.")
        else:
            if not log.frames and len(self.sources) > 1:
                logger.warning(f"{path} holds no frame.")


def remarks_on(frame: Frame, has_tensor: bool, options: ReadOptions) -> set[str]:
    fixed, forces = frame.atoms.arrays.get(FIXED), frame.labels.forces
    holds = {
        "no cell": has_tensor and frame.labels.stress is None,
        "kinetic": bool(frame.atoms.info.get(KINETIC_STRESS)) and not options.stress_key,
        "zeroed": options.fixed_atoms == "include"
        and fixed is not None
        and forces is not None
        and fixed.any()
        and forces.any()
        and not forces[fixed].any(),
    }
    return {remark for remark, is_true in holds.items() if is_true}


def require_one_meaning(sources: Sequence[Source], options: ReadOptions) -> None:
    """Units that are given for files that state none must not rescale others unnoticed."""
    given = [
        key
        for key, usual in zip(("energy_unit", "length_unit"), Units(), strict=True)
        if getattr(options, key) not in (None, usual)
    ]
    by_units = {source.format.units: source.path for source in sources}
    if given and {"usual", "unstated"} <= by_units.keys():
        raise MLIPError(
            f"{option_name(given[0])} would apply to {by_units['usual']} as well as to "
            f"{by_units['unstated']}. Convert the latter first, with 'mlip data --output'."
        )


def as_targets(frame: Frame, options: ReadOptions) -> Frame:
    """Without the labels that a model is not meant to match."""
    labels, fixed = frame.labels, frame.atoms.arrays.get(FIXED)
    if frame.atoms.info.get(KINETIC_STRESS) and not options.stress_key:
        labels = labels._replace(stress=None)
    if options.fixed_atoms == "exclude" and fixed is not None and labels.forces is not None:
        free = np.where(fixed[:, None], np.nan, labels.forces)
        labels = labels._replace(forces=None if fixed.all() else free)
    return Frame(frame.atoms, labels, frame.origin)
