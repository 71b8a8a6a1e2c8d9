"""Reading text as people save it, and writing files so that a failure loses nothing."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchmlip.errors import MLIPError, require_argument

PathLike = str | os.PathLike[str]


def as_path(path: PathLike, name: str) -> Path:
    is_path = isinstance(path, str | os.PathLike) and "\0" not in str(path)
    require_argument(name, path, is_path, "a path")
    return Path(path)


def require_file(path: PathLike, kind: str) -> Path:
    path = as_path(path, kind)
    if path.is_dir():
        raise MLIPError(f"{path} is a folder, not a {kind}. Name a file.")
    if not path.exists():
        raise MLIPError(f"The {kind} {path} does not exist. Check the path.")
    return path


def encoding_of(start: bytes) -> str:
    """From the first bytes of a text. Without a mark, UTF-16 shows by the zero bytes of ASCII."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start[:2].count(0) == 1:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


def read_text(path: PathLike, kind: str, most_bytes: int) -> str:
    """UTF-8 or UTF-16, as text with plain line ends."""
    try:
        with require_file(path, kind).open("rb") as file:
            raw = file.read(most_bytes + 1)
        if len(raw) > most_bytes:
            raise MLIPError(
                f"{path} is too large for a {kind}, which may have {most_bytes:,} bytes. If it "
                f"holds your data, write data.train={path}."
            )
        text = raw.decode(encoding_of(raw))
    except OSError as error:
        raise MLIPError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise MLIPError(f"{path} is not text. A {kind} must be saved as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path that replaces `path` only if the block succeeds."""
    path = Path(path)
    if path.is_dir():
        raise MLIPError(f"Cannot write {path}: it is a folder. Name a file.")
    temporary = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch()
        try:
            yield temporary
            with temporary.open("rb") as file:  # a network disk may report a full quota only now
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise MLIPError(f"Cannot write {path}: {error.strerror}.") from None


def refuse_to_overwrite(output: PathLike, inputs: list[Path]) -> None:
    if any(Path(output).resolve() == path.resolve() for path in inputs):
        raise MLIPError(f"{output} is also an input and would be lost. Choose another name.")
