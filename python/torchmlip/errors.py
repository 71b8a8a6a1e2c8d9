"""The error that users are meant to read."""

import difflib
from collections.abc import Iterable


class MLIPError(ValueError):
    """Bad input or a mismatched installation. The message names the cause and the mend."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or all of them if none is near."""
    choices = list(choices)
    nearest = difflib.get_close_matches(word, choices, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(choices)}."


def cause_of(error: BaseException) -> str:
    """The last line of a message, which in torch's errors follows a traceback."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return lines[-1].removeprefix("RuntimeError: ").removeprefix("builtins.ValueError: ")
