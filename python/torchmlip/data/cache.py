"""Keeps slow results for the next run, under a key that covers all that they depend on.

An entry is one file: numbers, then a description as JSON, then their lengths and their checksum.
"""

import functools
import hashlib
import importlib.metadata
import json
import logging
import os
import shutil
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import IO, Any

from torchmlip.data.store import Spool
from torchmlip.errors import MLIPError
from torchmlip.files import replacing
from torchmlip.installation import library_folder

logger = logging.getLogger("torchmlip")

SECONDS_WORTH_KEEPING = 0.5
MOST_BYTES = 5e9  # of all entries; the least recently used go first
LIBRARIES = ("ase", "ase-db-backends", "dpdata", "h5py", "numpy")
TRAILER = struct.Struct("<QQI")
Entry = tuple[Spool, dict[str, Any]]


def cache_folder() -> Path | None:
    named = os.environ.get("TORCHMLIP_CACHE", "")
    if named.lower() == "off":
        return None
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(named or f"{base}/torchmlip") / "frames"


def digest_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise MLIPError(f"Cannot read {path}: {error.strerror}.") from None


@functools.cache
def code_version() -> list[Any]:
    package = Path(__file__).parents[1]
    sources = sorted([*package.glob("data/**/*.py"), *package.glob("training/*.py")])
    built = (library_folder() / "libtorchmlip_engine.so").stat()
    versions = [importlib.metadata.version(name) for name in LIBRARIES]
    return [*map(digest_of, sources), built.st_size, built.st_mtime_ns, *versions]


def key_of(files: Sequence[Path], settings: Any) -> str:
    """By the files' whole content, so that neither a date nor a size can mislead."""
    parts = [code_version(), settings, [(str(file), digest_of(file)) for file in files]]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def checksum_of(file: IO[bytes], length: int) -> int:
    checksum = 0
    for start in range(0, length, 2**22):
        checksum = zlib.crc32(os.pread(file.fileno(), min(2**22, length - start), start), checksum)
    return checksum


def open_entry(path: Path) -> Entry | None:
    """None for one that is missing or damaged."""
    with suppress(OSError, struct.error):
        spool = Spool(path.open("rb", buffering=0))
        number, end = spool.file.fileno(), path.stat().st_size - TRAILER.size
        start, length, checksum = TRAILER.unpack(os.pread(number, TRAILER.size, end))
        if start + length == end and checksum_of(spool.file, end) == checksum:
            with suppress(OSError):
                os.utime(path)
            return spool, json.loads(os.pread(number, length, start))
    return None


def keep_entry(path: Path, entry: Entry) -> None:
    spool, text = entry[0], json.dumps(entry[1]).encode()
    size = spool.file.tell()
    if size > MOST_BYTES / 2:
        return
    try:
        with replacing(path) as temporary, temporary.open("wb") as file:
            spool.file.seek(0)
            shutil.copyfileobj(spool.file, file)
            checksum = zlib.crc32(text, checksum_of(spool.file, size))
            file.write(text + TRAILER.pack(size, len(text), checksum))
    except MLIPError as error:
        logger.info(f"{error} The next run will read the frames anew. See TORCHMLIP_CACHE.")
    with suppress(OSError):  # another run may be tidying too
        total, entries = 0, {other: other.stat() for other in path.parent.glob("*.entry")}
        for other in sorted(entries, key=lambda other: -entries[other].st_mtime):
            if (total := total + entries[other].st_size) > MOST_BYTES:
                other.unlink()


@contextmanager
def recording_log() -> Iterator[list[tuple[int, str]]]:
    """All that the readers say, even where the user's log level hides it."""
    said: list[tuple[int, str]] = []

    class Recorder(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            said.append((record.levelno, record.getMessage()))
            logger.log(*said[-1])

    readers, recorder = logging.getLogger("torchmlip.data"), Recorder()
    level, propagates = readers.level, readers.propagate
    readers.setLevel(logging.INFO)
    readers.addHandler(recorder)
    readers.propagate = False
    try:
        yield said
    finally:
        readers.removeHandler(recorder)
        readers.setLevel(level)
        readers.propagate = propagates


def cached(key: Callable[[], str], compute: Callable[[], Entry]) -> Entry:
    """`key` is asked again at the end, in case the inputs have changed meanwhile."""
    if (folder := cache_folder()) is None:
        return compute()
    path = folder / f"{(name := key())}.entry"
    if entry := open_entry(path):
        for level, message in entry[1].pop("log"):
            logger.log(level, message)
        return entry
    started = monotonic()
    with recording_log() as said:
        spool, description = compute()
    if monotonic() - started > SECONDS_WORTH_KEEPING and key() == name:
        keep_entry(path, (spool, description | {"log": said}))
    return spool, description
