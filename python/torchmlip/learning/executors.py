"""Where calculations run: in local processes, or through the user's own executor."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from torchmlip.calculators import call_named
from torchmlip.errors import MLIPError


def start_worker(log: Path, lifeline: Any, threads: int | None) -> None:
    """The worker and its programs print to the log, and end when the lifeline is closed."""
    os.setpgrp()
    if threads is not None:
        os.environ.setdefault("OMP_NUM_THREADS", str(threads))
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("a") as file:
        os.dup2(file.fileno(), 1)

    def follow_parent() -> None:
        with suppress(EOFError):
            lifeline.recv()
        os.killpg(0, signal.SIGTERM)

    threading.Thread(target=follow_parent, daemon=True).start()


class LocalProcesses(Executor):
    """Each worker has a pool of its own. In a shared one, a crash would fail all calculations."""

    def __init__(self, workers: int, log: Path) -> None:
        self.threads, self.own = ThreadPoolExecutor(workers), threading.local()
        self.context = multiprocessing.get_context("spawn")  # a fork would inherit torch's threads
        watched, self.lifeline = self.context.Pipe(duplex=False)
        share = max(1, len(os.sched_getaffinity(0)) // workers) if workers > 1 else None
        self.arguments = (log, watched, share)
        self.pools: list[ProcessPoolExecutor] = []

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self.threads.submit(self.run, fn, *args, **kwargs)

    def run(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if getattr(self.own, "pool", None) is None:
            self.own.pool = ProcessPoolExecutor(1, self.context, start_worker, self.arguments)
            self.pools.append(self.own.pool)
        try:
            return self.own.pool.submit(fn, *args, **kwargs).result()
        except BrokenProcessPool:
            self.own.pool = None
            raise

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Without `wait`, calculations that are running are ended."""
        self.threads.shutdown(wait, cancel_futures=cancel_futures)
        if not wait:
            self.lifeline.close()
        for pool in self.pools:
            pool.shutdown()
        self.lifeline.close()


@contextmanager
def printing_to_stderr() -> Iterator[None]:
    """Also for programs that start meanwhile. stdout is for results alone."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


@contextmanager
def opened_executor(name: str | None, workers: int, log: Path) -> Iterator[Executor]:
    with printing_to_stderr():
        executor = LocalProcesses(workers, log) if name is None else call_named(name, "executor")
        if not isinstance(executor, Executor):
            raise MLIPError(
                f"{name} returned a {type(executor).__name__}, not a concurrent.futures.Executor."
            )
        try:
            yield executor
        except BaseException:
            with suppress(TypeError):  # Dask's takes no cancel_futures, and cancels anyway
                executor.shutdown(wait=False, cancel_futures=True)
            raise
        executor.shutdown()
