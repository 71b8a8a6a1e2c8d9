"""Labelling frames through an executor. Each label is stored as it arrives."""

import logging
import math
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic

from torchmlip.data.frames import Frame, volume_of
from torchmlip.data.progress import showing
from torchmlip.errors import MLIPError, cause_of
from torchmlip.files import replacing
from torchmlip.learning.calculation import Failure, Labeller, Success, calculate
from torchmlip.learning.label_file import LabelFile
from torchmlip.learning.structures import structure_id
from torchmlip.machine import warn_once

logger = logging.getLogger(__name__)

MOST_WARNINGS = 10
FAILURE_FILE = "failure.txt"


@dataclass
class Tally:
    computed: int = 0
    known: int = 0  # in the file already, or a repeat
    failed_before: int = 0
    failed: list[dict[str, str]] = field(default_factory=list)  # source, cause and details


@dataclass(frozen=True)
class Labelling:
    labeller: Labeller
    labels: LabelFile
    executor: Executor
    at_once: int  # calculations that the executor is given

    def failure_file(self, name: str) -> Path:
        return self.labels.folder / name / FAILURE_FILE

    def run(
        self, frames: Sequence[Frame], retry: bool = False, deadline: float = math.inf
    ) -> Tally:
        """Once there is a result, none starts after the deadline."""
        tally, seen, running = Tally(), set[str](), dict[Future[Success | Failure], Frame]()
        # Until one has succeeded, the fault is likelier the calculator's than the frames'.
        skips_failed = bool(self.labels.known) and not retry
        with showing("Labelled") as show:

            def collect(most_left: int) -> None:
                while len(running) > most_left:
                    for future in wait(running, return_when=FIRST_COMPLETED).done:
                        self.store(running.pop(future), outcome_of(future), tally)
                        show((len(seen) - len(running)) / len(frames), 1)

            for frame in frames:
                name = structure_id(frame.atoms)
                if name in seen or name in self.labels.known:
                    tally.known += 1
                elif skips_failed and self.failure_file(name).exists():
                    tally.failed_before += 1
                else:
                    collect(self.at_once - 1)
                    if tally.computed and monotonic() > deadline:
                        break
                    job = self.labeller, frame.atoms.copy(), self.labels.folder / name
                    running[self.executor.submit(calculate, *job)] = frame
                seen.add(name)
            collect(0)
        if tally.failed and not self.labels.known:
            first = tally.failed[0]
            raise MLIPError(
                f"All {len(tally.failed)} calculation(s) failed, the first with {first['cause']}. "
                f"See {first['details']}, fix the calculator, and run the command again."
            )
        return tally

    def store(self, frame: Frame, outcome: Success | Failure, tally: Tally) -> None:
        marker = self.failure_file(structure_id(frame.atoms))
        if isinstance(outcome, Success):
            self.labels.add(frame.atoms, *outcome)
            marker.unlink(missing_ok=True)
            tally.computed += 1
            if outcome.labels.stress is None and volume_of(frame.atoms):
                warn_once(f"{outcome.program} gives no stress, so the frames have none.")
            return
        with replacing(marker) as temporary:
            temporary.write_text(f"{frame.origin}\n{outcome.details}", "utf-8", "replace")
        tally.failed.append(
            {"source": frame.origin, "cause": outcome.cause, "details": str(marker)}
        )
        if len(tally.failed) <= MOST_WARNINGS:
            logger.warning(f"{frame.origin} is skipped, as its calculation failed: {outcome.cause}")


def outcome_of(future: Future[Success | Failure]) -> Success | Failure:
    try:
        return future.result()
    except MLIPError:
        raise
    except BrokenProcessPool:
        return Failure(cause := "the worker's process crashed", cause)
    except Exception as error:  # of the user's executor, so of any kind
        raise MLIPError(
            f"The executor failed: {type(error).__name__}: {cause_of(error)}. The labels so far "
            "are kept."
        ) from None
