"""Data files as streams: decompressed, decoded, and read line by line with line numbers."""

import bz2
import gzip
import io
import logging
import lzma
import math
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import repeat
from pathlib import Path
from typing import IO, Any, Self
from weakref import WeakValueDictionary

from ase.data import atomic_numbers

from torchmlip.errors import MLIPError
from torchmlip.files import encoding_of

logger = logging.getLogger(__name__)

COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
PROBED_BYTES = 2**16
LONGEST_LINE = 2**24  # characters
MOST_ATOMS = 100_000  # in a frame
# Fortran writes 1.5D-03, or 1.5-103 where the exponent has three digits.
FORTRAN_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[dD]([+-]?\d+)|([+-]\d{3}))")
OPEN_FILES: WeakValueDictionary[Path, IO[bytes]] = WeakValueDictionary()  # for the progress bar


class LineError(Exception):
    """A fault in the line just read, or in the given one."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


class CutOff(Exception):
    """The file ends early. The frames before this point are whole."""


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as file:
            start, OPEN_FILES[path] = file.peek(8), file
            kinds = [kind for magic, kind in COMPRESSIONS.items() if start.startswith(magic)]
            with kinds[0].open(file) if kinds else file as stream:
                yield stream
    except EOFError:
        raise CutOff from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or error
        raise MLIPError(f"Cannot read {path}: {cause}.") from None


def first_bytes(path: Path, count: int) -> bytes:
    head = b""
    try:
        with open_bytes(path) as stream:
            while len(head) < count and (more := stream.read1(count - len(head))):  # type: ignore[attr-defined]
                head += more
    except CutOff:
        pass
    return head


def first_text(path: Path) -> str:
    """In lower case and with few blanks, which keeps patterns short and quick."""
    start = first_bytes(path, PROBED_BYTES)
    head = re.sub(r"\r\n?", "\n", start.decode(encoding_of(start), "replace").lower())
    return re.sub(r"\n\s*\n\s*\n", "\n\n", re.sub(r"[ \t]+", " ", head))


def plain_name(path: Path) -> str:
    """In lower case, and without the suffix of a compression."""
    return (path.stem if path.suffix.lower() in COMPRESSED_SUFFIXES else path.name).lower()


@contextmanager
def uncompressed(path: Path) -> Iterator[Path]:
    """For libraries that need a real file."""
    with open_bytes(path) as stream, tempfile.NamedTemporaryFile() as copy:
        if isinstance(stream, io.BufferedReader):
            yield path
        else:
            shutil.copyfileobj(stream, copy)
            copy.flush()
            yield Path(copy.name)


class Lines:
    """Iterating gives the lines that are not blank, with one space between their words."""

    def __init__(self, path: Path, text: IO[str]) -> None:
        self.path = path
        self.number = 0
        self.is_unfinished = False  # the last line read has no line end
        self._text = text
        self._put_back: list[str] = []  # the next one last
        self._has_warned = False

    def raw(self) -> str | None:
        """The next line as it is, or None at the end."""
        line = self._put_back.pop() if self._put_back else self._text.readline(LONGEST_LINE)
        if not line:
            return None
        self.number += 1
        if len(line) == LONGEST_LINE:
            raise LineError(f"A line may have at most {LONGEST_LINE:,} characters")
        self.is_unfinished = line[-1] != "\n"
        if not line.isascii():
            if "\ufffd" in line and not self._has_warned:
                self._has_warned = True
                logger.warning(
                    f"{self.path}, line {self.number}: characters that are not UTF-8 are replaced."
                )
            line = line.replace("\ufeff", "").replace("−", "-")  # joined files repeat their mark
        return line

    def table(self, rows: int, width: int) -> list[str] | None:
        """The words of the next lines at once. If these are not plain, None, and none is taken."""
        if self._put_back:
            return None
        taken: list[str] = []
        with suppress(EOFError):  # a compressed file says so again at the next read
            taken.extend(map(self._text.readline, repeat(LONGEST_LINE, rows)))
        text = "".join(taken)
        words = text.split()
        is_whole = len(taken) == rows and taken[-1][-1:] == "\n" and len(text) < LONGEST_LINE
        if (
            is_whole
            and len(words) == rows * width == rows * len(taken[-1].split())
            and text.isascii()
        ):
            self.number += rows
            return words
        self._put_back = [line for line in reversed(taken) if line]
        return None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> str:
        while (line := self.raw()) is not None:
            if words := line.split():
                return " ".join(words)
        raise StopIteration

    def take(self) -> str:
        """The next line, which the frame needs."""
        line = next(self, None)
        if line is None:
            raise CutOff
        return line

    def take_whole(self) -> str:
        """The same in a program's output, where a line without an end may lack some digits."""
        line = self.take()
        if self.is_unfinished:
            raise CutOff
        return line

    def require_all_digits(self, column: Sequence[str]) -> None:
        """A last line without an end is whole unless it has fewer decimals than all above it."""
        if self.is_unfinished:
            *above, last = (len(word.partition(".")[2]) for word in column)
            if len(set(above)) == 1 and above[0] > max(last, 4):
                raise CutOff


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    encoding = encoding_of(first_bytes(path, 4))
    with open_bytes(path) as stream:
        yield io.TextIOWrapper(stream, encoding, "replace")


@contextmanager
def open_lines(path: Path) -> Iterator[Lines]:
    with open_text(path) as text:
        yield Lines(path, text)


def to_float(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        if found := FORTRAN_NUMBER.fullmatch(word):
            return float(f"{found[1]}e{found[2] or found[3]}")
        raise


def numbers(words: Sequence[str], count: int) -> list[float]:
    try:
        values = [to_float(word) for word in words]
    except ValueError:
        values = []
    if len(values) != count or not math.isfinite(sum(values)):
        raise LineError(f"Expected {count} finite number(s), not {' '.join(words)[:80]!r}")
    return values


def fixed_width_words(text: str) -> list[str]:
    """In Fortran's columns, a minus sign may touch the number before it."""
    return re.sub(r"(?<=\d)-(?=\d*\.)", " -", text).split()


def atom_count(word: str, most: int = MOST_ATOMS) -> int:
    if not word.isdecimal() or not word.strip("0"):
        raise LineError(f"Expected the number of atoms here, not {word[:40]!r}")
    if len(word) > 18 or int(word) > most:
        raise LineError(f"A frame may have at most {most:,} atoms, not {word[:40]}")
    return int(word)


def element(word: str, line: int | None = None) -> int:
    """The atomic number of a symbol in any letter case."""
    if not (number := atomic_numbers.get(word.capitalize(), 0)):
        raise LineError(f"'{word[:40]}' is not the symbol of an element", line)
    return number


def labelled_element(label: str) -> int:
    """The same for a species' name, such as Fe2, Ti_sv or H.75."""
    letters = re.match("[A-Za-z]{0,2}", label)[0]  # type: ignore[index]
    return element(letters if letters.capitalize() in atomic_numbers else letters[:1] or label)
