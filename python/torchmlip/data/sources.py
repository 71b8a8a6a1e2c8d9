"""From the files, folders and patterns that a user names to the files to read."""

import glob
import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torchmlip.data.formats import registry
from torchmlip.data.formats.common import Format
from torchmlip.data.formats.cp2k_files import main_file
from torchmlip.data.formats.deepmd import is_deepmd
from torchmlip.data.formats.registry import DEEPMD, FORMATS, format_by_content, format_by_name
from torchmlip.data.text import first_text, plain_name
from torchmlip.errors import MLIPError

logger = logging.getLogger(__name__)

KNOWN = ", ".join(known.name for known in (*FORMATS, DEEPMD))
MOST_NAMED = 8


class Source(NamedTuple):
    path: Path  # a folder for DeePMD
    format: Format
    is_named: bool  # by the user, and not just found in a folder


def find_sources(names: Sequence[str], all_formats: bool) -> list[Source]:
    """A file that is named twice is read twice, but the jobs of one CP2K run only once."""
    sources, runs = [], set()
    for source in (source for name in names for source in expand(name, all_formats)):
        if source.format is not registry.CP2K or source.path not in runs:
            sources.append(source)
            runs.add(source.path)
    return sources


def expand(name: str, all_formats: bool) -> list[Source]:
    path = Path(name).expanduser()
    if path.is_file():
        found, by_name = recognised(path, True), format_by_name(path)
        if found is None and by_name is None:
            problem = "is in no known format" if path.stat().st_size else "is empty"
            raise MLIPError(f"The data file {path} {problem}. These are read: {KNOWN}.")
        return [found or Source(path, by_name, True)]  # type: ignore[arg-type]
    if path.exists() and not path.is_dir():
        raise MLIPError(f"{name} is not a regular file. Save the data to a file first.")
    matches = [path] if path.is_dir() else sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
    if not matches:
        raise MLIPError(f"The data file {name} does not exist. Check the path.")
    by_path = {file: recognised(file, False) for match in matches for file in walk(match)}
    for file, found in by_path.items():
        if found and not all_formats and found.format.name not in registry.OF_VERSION_1:
            by_path[file] = None
    sources = list({found.path: found for found in by_path.values() if found}.values())
    strays = [file for file, found in by_path.items() if not found]
    if not sources:
        passed = f" Passed over: {listed(file.name for file in strays)}." if strays else ""
        raise MLIPError(f"{name} holds no data in a known format.{passed} These are read: {KNOWN}.")
    if suspects := [str(file) for file in strays if format_by_name(file)]:
        logger.warning(
            f"Passed over, since their content is not of that format: {listed(suspects)}"
        )
    if others := [file.name for file in strays if not format_by_name(file)]:
        logger.info(f"In {name}, these are in no data format: {listed(others)}")
    return without_repeated_runs(without_inputs_and_dumps(sources))


def listed(names: Iterable[str]) -> str:
    unique = sorted(set(names))
    rest = f", and {len(unique) - MOST_NAMED} more" if len(unique) > MOST_NAMED else ""
    return ", ".join(unique[:MOST_NAMED]) + rest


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


def recognised(path: Path, is_named: bool) -> Source | None:
    if path.is_dir():
        return Source(path, DEEPMD, is_named)
    if plain_name(path).endswith(".raw") and is_deepmd(path.parent):
        return Source(path.parent, DEEPMD, is_named)
    if (found := format_by_content(path)) is None:
        return None
    return Source(main_file(path) if found is registry.CP2K else path, found, is_named)


def without_inputs_and_dumps(sources: list[Source]) -> list[Source]:
    """Beside other data, a plain XYZ file is an input, and a dump has the forces of a model."""

    def is_doubtful(source: Source) -> bool:
        is_bare = source.format is registry.EXTXYZ and "=" not in first_text(source.path)
        return is_bare or source.format is registry.LAMMPS_DUMP

    doubtful = {source.path for source in sources if is_doubtful(source)}
    if len(doubtful) in (0, len(sources)):
        return sources
    names = listed(file.name for file in doubtful)
    logger.info(f"Passed over, as they hold no DFT results: {names}. To read one, name it.")
    return [source for source in sources if source.path not in doubtful]


def without_repeated_runs(sources: list[Source]) -> list[Source]:
    """VASP and CASTEP write a run's frames twice. The second file has more digits or more steps."""
    paths = {(source.path.parent, plain_name(source.path)) for source in sources}

    def is_repeated(source: Source) -> bool:
        name = plain_name(source.path)
        better = ["vasprun.xml"] * (source.format is registry.OUTCAR and name == "outcar")
        if source.format is registry.ML_AB and name == "ml_ab":
            better = ["ml_abn"]
        if source.format is registry.CASTEP:
            better = [name.removesuffix("castep") + ending for ending in ("md", "geom")]
        return any((source.path.parent, other) in paths for other in better)

    if repeated := [source.path.name for source in sources if is_repeated(source)]:
        logger.info(
            f"{len(repeated)} file(s) are passed over, since a vasprun.xml, ML_ABN, .md or "
            f".geom of the same run is read instead: {listed(repeated)}"
        )
    return [source for source in sources if not is_repeated(source)]
