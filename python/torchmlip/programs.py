"""Running another program, which may be missing, crash or hang."""

import os
import subprocess
from typing import NamedTuple

from torchmlip.files import PathLike


class Outcome(NamedTuple):
    succeeded: bool
    text: str

    @property
    def last_line(self) -> str:
        return (self.text.strip().splitlines() or ["It printed nothing."])[-1]


def outcome_of(
    *command: str, folder: PathLike | None = None, seconds: float = 120, **variables: str
) -> Outcome:
    """The text of a failure includes the standard error."""
    try:
        process = subprocess.run(
            command,
            cwd=folder,
            env=os.environ | variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=seconds,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return Outcome(False, str(error))
    if process.returncode == 0:
        return Outcome(True, process.stdout)
    return Outcome(False, process.stdout + process.stderr)
