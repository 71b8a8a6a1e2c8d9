"""The error that users are meant to read."""

import difflib
import errno
import reprlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class MLIPError(ValueError):
    """Bad input or a mismatched installation. The message names the cause and the fix."""


def require_argument(name: str, value: object, is_right: bool, expected: str) -> None:
    if not is_right:
        raise MLIPError(f"'{name}' must be {expected}, not {reprlib.repr(value)}.")


def is_out_of_memory(error: Exception) -> bool:
    signs = ("can't allocate memory", "out of memory", "bad_alloc")
    says_so = isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)
    return says_so or isinstance(error, MemoryError)


def memory_ran_out(fix: str) -> MLIPError:
    return MLIPError(f"The memory ran out. {fix}")


@contextmanager
def explaining_shortages(fix: str) -> Iterator[None]:
    """A full memory or disk is no fault of the program, and gets a message too."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise memory_ran_out(fix) from None
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        place = f" for {error.filename}" if error.filename else ""
        raise MLIPError(f"There is no room on the disk{place}. Free some, or set TMPDIR.") from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or all of them if none is near."""
    choices = list(choices)
    nearest = difflib.get_close_matches(word, choices, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(choices)}."


def cause_of(error: BaseException) -> str:
    """The last line of a message, which in torch's errors follows a traceback."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return lines[-1].removeprefix("RuntimeError: ").removeprefix("builtins.ValueError: ")
