"""From the files, folders and patterns that a user names to the files to read."""

import glob
import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torchmlip.data.formats.cp2k_output import project_of
from torchmlip.data.formats.deepmd import is_deepmd
from torchmlip.data.formats.registry import (
    CP2K,
    CP2K_PART,
    DEEPMD,
    FORMATS,
    OUTCAR,
    VASPRUN,
    Format,
    format_of,
)
from torchmlip.data.text import plain_name
from torchmlip.errors import MLIPError

logger = logging.getLogger(__name__)

KNOWN = ", ".join(known.name for known in (*FORMATS[1:], DEEPMD))


class Source(NamedTuple):
    path: Path  # a folder for DeePMD
    format: Format


def find_sources(names: Sequence[str]) -> list[Source]:
    return [source for name in names for source in expand(name)]


def expand(name: str) -> list[Source]:
    path = Path(name).expanduser()
    if path.is_file():
        found = recognised(path)
        if found is None:
            problem = "is in no known format" if path.stat().st_size else "is empty"
            raise MLIPError(f"The data file {path} {problem}. These are read: {KNOWN}.")
        return [found]
    if path.exists() and not path.is_dir():
        raise MLIPError(f"{name} is not a regular file. Save the data to a file first.")
    matches = [path] if path.is_dir() else sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
    if not matches:
        raise MLIPError(f"The data file {name} does not exist. Check the path.")
    by_path = {file: recognised(file) for match in matches for file in walk(match)}
    sources = list({found.path: found for found in by_path.values() if found}.values())
    if not sources:
        raise MLIPError(f"{name} holds no data in a known format. These are read: {KNOWN}.")
    if others := sorted({file.name for file, found in by_path.items() if not found}):
        listed = ", ".join(others[:8]) + (", …" if len(others) > 8 else "")
        logger.info(f"In {name}, these are in no data format: {listed}")
    return without_repeated_runs(sources)


def walk(path: Path) -> Iterator[Path]:
    """The files and DeePMD systems at or below a path, but for hidden ones."""
    if not path.is_dir():
        yield from [path] if path.is_file() else []
        return

    def refuse(error: OSError) -> None:
        raise MLIPError(f"Cannot read {error.filename}: {error.strerror}.")

    seen = set()
    for root, folders, files in os.walk(path, onerror=refuse, followlinks=True):
        folder = Path(root)
        folders[:] = sorted(name for name in folders if name[0] != ".")
        if folder.resolve() in seen:
            folders.clear()
        elif is_deepmd(folder):
            folders.clear()
            yield folder
        else:
            named = (folder / name for name in sorted(files) if name[0] != ".")
            yield from filter(Path.is_file, named)
        seen.add(folder.resolve())


def recognised(path: Path) -> Source | None:
    if path.is_dir():
        return Source(path, DEEPMD)
    if plain_name(path).endswith(".raw") and is_deepmd(path.parent):
        return Source(path.parent, DEEPMD)
    found = format_of(path)
    if found is CP2K_PART:
        return Source(cp2k_output_of(path), CP2K)
    return None if found is None else Source(path, found)


def cp2k_output_of(part: Path) -> Path:
    beside = sorted(file for file in part.parent.iterdir() if file.is_file())
    outputs = [file for file in beside if format_of(file) is CP2K]
    outputs = [file for file in outputs if plain_name(part).startswith(f"{project_of(file)}-")]
    if len(outputs) != 1:
        found = ", ".join(file.name for file in outputs) or "none"
        raise MLIPError(
            f"{part} is part of a CP2K run, whose cell is in its main output. Put that beside it, "
            f"or name it instead (found: {found})."
        )
    return outputs[0]


def without_repeated_runs(sources: list[Source]) -> list[Source]:
    """A VASP run writes its frames twice. Its vasprun.xml has more digits and every step."""
    runs = {s.path.parent for s in sources if s.format is VASPRUN and is_named(s, "vasprun.xml")}
    repeated = {s.path for s in sources if is_named(s, "outcar") and s.path.parent in runs}
    if repeated:
        logger.info(
            f"{len(repeated)} OUTCAR file(s) are passed over for the vasprun.xml beside them"
        )
    return [s for s in sources if s.format is not OUTCAR or s.path not in repeated]


def is_named(source: Source, name: str) -> bool:
    return plain_name(source.path) == name
