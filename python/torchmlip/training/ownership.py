"""Whose a run folder is: one training's at a time, and an earlier run's until that is replaced."""

import errno
import fcntl
import logging
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from torchmlip.errors import MLIPError
from torchmlip.training.folder import RunFolder

logger = logging.getLogger(__name__)

REPLACED = "replaced"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system frees the lock however the process ends. A folder that stays empty is removed."""
    if folder.is_file():
        raise MLIPError(f"{folder} is a file. Name a folder with output=FOLDER.")
    new, lock = [path for path in (folder, *folder.parents) if not path.exists()], folder / ".lock"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = lock.open("a")
    except OSError as error:
        raise MLIPError(f"Cannot write {folder}: {error.strerror}.") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_ours = os.path.samestat(os.fstat(file.fileno()), lock.stat())
        except OSError as error:
            is_ours = error.errno not in (errno.EAGAIN, errno.EACCES, errno.ENOENT)
            if is_ours:
                logger.warning(f"This disk cannot lock {folder}. Start no other training in it.")
        if not is_ours:
            raise MLIPError(
                f"Another training is using {folder}. Wait for it, or choose another folder with "
                "output=FOLDER."
            )
        try:
            yield
        finally:
            with suppress(OSError):
                lock.unlink()
                for path in new:
                    path.rmdir()


def set_aside(folder: RunFolder) -> None:
    """Moves an earlier run to `replaced`. Its model also stays until there is a new one."""
    if not (files := folder.run_files()):
        return
    kept = folder.path / REPLACED
    # If a run is kept there already, these files are of one that failed to replace it.
    is_kept = any(kept.rglob(folder.model.name))
    try:
        if not is_kept:
            for file in files:
                copy = kept / file.relative_to(folder.path)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(file, copy)
        for file in files:
            if file.name not in (folder.model.name, folder.report.name):
                file.unlink()
    except OSError as error:
        if not is_kept:
            shutil.rmtree(kept, ignore_errors=True)
        raise MLIPError(f"Cannot keep the earlier run in {kept}: {error.strerror}.") from None
    logger.info(f"The earlier run stays in {kept} until this one has finished")


def drop_replaced(folder: RunFolder, members: Sequence[Path]) -> None:
    """Only the files of a run go, whatever else the user keeps there."""
    kept = RunFolder(folder.path / REPLACED)
    if not (files := kept.run_files()):
        return
    left_over = [file for file in folder.run_files() if file.parent not in members]
    for file in {*files, *left_over} - {folder.config_file}:
        file.unlink()
    for path in sorted({kept.path, *(file.parent for file in [*files, *left_over])}, reverse=True):
        with suppress(OSError):
            path.rmdir()
