"""The records inside a model file, read without torch. docs/model-file.md describes them."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchmlip.errors import MLIPError, cause_of
from torchmlip.files import PathLike, require_file

# Of model files and checkpoints. Keep equal to kFormatVersion in cpp/runtime/model.cpp.
FORMAT_VERSION = 2
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
    OverflowError,
)
FOLDER_FLAG = 0x10


def not_a_model(path: PathLike) -> MLIPError:
    return MLIPError(
        f"{path} is not a torchmlip model file, or is cut off. Use the model.pt of a run folder, "
        "or make one with 'mlip-deploy build'."
    )


def require_readable_version(version: Any, path: PathLike) -> None:
    if not isinstance(version, int) or version < 1:
        raise not_a_model(path)
    if version > FORMAT_VERSION:
        raise MLIPError(
            f"{path} has format version {version}, and this torchmlip reads up to version "
            f"{FORMAT_VERSION}. Upgrade torchmlip."
        )


@contextmanager
def opened_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise MLIPError(f"Cannot read {path}: {error.strerror}.") from None
    with file:
        try:
            archive = zipfile.ZipFile(file)
        except DAMAGE:
            raise not_a_model(path) from None
        try:
            yield archive
        except DAMAGE as error:
            raise MLIPError(
                f"{path} is damaged ({cause_of(error)}). Copy the file again, or export it again "
                "with 'mlip-deploy build'."
            ) from None


def require_intact(path: Path) -> None:
    """Torch writes a checksum for each file of an archive, and never compares it."""
    with opened_archive(path) as archive:
        for entry in archive.infolist():
            if entry.external_attr & FOLDER_FLAG:  # torch would load arbitrary memory for it
                raise zipfile.BadZipFile(f"{entry.filename} is marked as a folder")
            with archive.open(entry) as file:
                while file.read(2**22):
                    pass


def read_record(path: Path, name: str) -> bytes | None:
    """One file of the archive, or None if it has no such file."""
    with opened_archive(path) as archive:
        entries = [entry for entry in archive.namelist() if entry.endswith(f"/{name}")]
        return archive.read(entries[0]) if entries else None


def read_metadata(path: PathLike) -> dict[str, Any]:
    record = read_record(require_file(path, "model file"), "extra/metadata.json")
    try:
        metadata = json.loads(record or "")
        version = metadata["format_version"]
    except (ValueError, KeyError, TypeError):
        raise not_a_model(path) from None
    require_readable_version(version, path)
    require_intact(Path(path))
    return metadata
