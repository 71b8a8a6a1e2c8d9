"""An extended XYZ file to which labels are added as they arrive, and which a kill cannot spoil."""

import errno
import fcntl
import logging
import os
from collections.abc import Container, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import ase.io
from ase import Atoms
from ase.io.extxyz import key_val_str_to_dict

from torchmlip.data.frames import Frame, Labels
from torchmlip.errors import MLIPError
from torchmlip.learning.structures import as_extxyz, structure_id

logger = logging.getLogger(__name__)


class LabelFile:
    """Its labels are all of one calculator.

    Attributes:
        known: The `structure_id` of each frame.
        folder: Has a folder for the files of each calculation.
    """

    def __init__(self, path: Path, file: BinaryIO, calculator: str) -> None:
        self.path, self.file, self.calculator = path, file, calculator
        self.folder = path.absolute().with_suffix(".calculations")
        self.known: set[str] = set()
        file.seek(end := 0)
        while self.read_frame():
            end = file.tell()
        if file.seek(0, os.SEEK_END) > end:
            logger.warning(f"The last frame of {path} was cut off, and is computed again.")
            file.truncate(end)

    def read_frame(self) -> bool:
        """Whether there was a whole one. Nothing but our own unfinished frame may be cut away."""
        count, heading = self.file.readline(), self.file.readline()
        if not count or (count.strip().isdigit() and not heading.endswith(b"\n")):
            return False
        try:
            info = key_val_str_to_dict(heading.decode(errors="replace"))
            name, calculator, atoms = info["structure_id"], info["calculator"], int(count)
        except (KeyError, ValueError, IndexError):
            raise MLIPError(
                f"{self.path} holds something other than labels of torchmlip, after "
                f"{len(self.known)} labelled frame(s). Choose another output, or fix the file."
            ) from None
        if calculator != self.calculator:
            raise MLIPError(
                f"{self.path} has labels of {calculator}, which must not be mixed with those of "
                f"{self.calculator}. Choose another output."
            )
        if not all(self.file.readline().endswith(b"\n") for _ in range(atoms)):
            return False
        self.known.add(name)
        return True

    def frames(self, names: Container[str]) -> list[Frame]:
        return [
            Frame(x, Labels(x.get_potential_energy(), x.get_forces(), None), str(self.path))
            for x in ase.io.iread(self.path, format="extxyz", do_not_split_by_at_sign=True)
            if x.info["structure_id"] in names
        ]

    def add(self, atoms: Atoms, labels: Labels, program: str) -> None:
        name, atoms = structure_id(atoms), atoms.copy()
        atoms.info.update(labelled_by=program, calculator=self.calculator, structure_id=name)
        self.file.write(as_extxyz(atoms, labels))
        self.file.flush()
        os.fsync(self.file.fileno())
        self.known.add(name)


@contextmanager
def opened_labels(path: Path, calculator: str) -> Iterator[LabelFile]:
    """A file that stays empty is removed."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("a+b")
    except OSError as error:
        raise MLIPError(f"Cannot write {path}: {error.strerror}.") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise MLIPError(f"Another process is adding labels to {path}.") from None
            logger.warning(f"This disk cannot lock {path}. Let no other process write to it.")
        try:
            yield LabelFile(path, file, calculator)
        finally:
            if not os.fstat(file.fileno()).st_size:
                path.unlink(missing_ok=True)
