"""While data is read: a bar on a terminal; elsewhere, as in a job's log, a line now and then."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from time import monotonic

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from torchmlip.data.text import OPEN_FILES

logger = logging.getLogger("torchmlip.progress")  # outside the log that the cache keeps

SECONDS_BEFORE_BAR, SECONDS_PER_LINE = 0.5, 30.0


def progress_bar() -> Progress:
    """Disabled without a terminal, and in all but the first of several processes."""
    console = Console(stderr=True)
    columns = (BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    return Progress(
        *columns,
        TextColumn("{task.description}"),
        console=console,
        refresh_per_second=2,
        redirect_stdout=False,
        disable=not console.is_terminal or os.environ.get("RANK", "0") != "0",
    )


@contextmanager
def showing(verb: str) -> Iterator[Callable[[float, int], None]]:
    """Yields the function to call with the share that is done and a number of further frames."""
    bar, started, frames, lines = progress_bar(), monotonic(), 0, 0
    task = bar.add_task("", total=1.0)

    def show(share: float, more: int) -> None:
        nonlocal frames, lines
        frames, seconds = frames + more, monotonic() - started
        if not bar.disable and seconds > SECONDS_BEFORE_BAR:
            bar.update(task, completed=share, description=f"{verb} {frames:,} frames")
            bar.start()
        elif seconds > SECONDS_PER_LINE * (lines + 1):
            lines += 1
            logger.info(f"{share:4.0%}  {verb} {frames:,} frames")

    bar.live.transient = True
    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()


@contextmanager
def reading_progress(paths: Sequence[Path]) -> Iterator[Callable[[int, int], None]]:
    """Yields the function to call with the index of the file and a number of further frames."""
    starts = list(accumulate((path.stat().st_size for path in paths), initial=0))
    done = 0
    with showing("Read") as show:

        def show_file(index: int, frames: int) -> None:
            nonlocal done
            file = OPEN_FILES.get(paths[index])
            done = max(done, starts[index] + (0 if file is None or file.closed else file.tell()))
            show(done / max(starts[-1], 1), frames)

        yield show_file
