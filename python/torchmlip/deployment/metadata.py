"""The records inside a model file, read without torch. docs/model-file.md describes them."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from torchmlip import _engine
from torchmlip.errors import MLIPError, cause_of
from torchmlip.files import PathLike, require_file

FORMAT_VERSION = _engine.FORMAT_VERSION  # of model files and checkpoints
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


def damaged(path: PathLike, cause: str) -> MLIPError:
    return MLIPError(
        f"{path} is damaged ({cause}). Copy the file again, or export it again with "
        "'mlip-deploy build'."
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
            raise damaged(path, cause_of(error)) from None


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


class StoredPlan(NamedTuple):
    text: str
    arrays: bytes


def read_plan(path: Path, metadata: dict[str, Any]) -> StoredPlan | None:
    """None if the file has none. The engine checks what they hold."""
    pointer, text = metadata.get("plan"), read_record(path, "extra/plan.json")
    if pointer is None and text is None:
        return None
    if text is None or not isinstance(pointer, dict) or pointer.get("checksum") != zlib.crc32(text):
        raise damaged(path, "its plan is not the exported one")
    arrays = read_record(path, str(pointer.get("arrays")))
    if arrays is None or f'"checksum": {zlib.crc32(arrays)},'.encode() not in text:
        raise damaged(path, "the arrays are not those of its plan")
    return StoredPlan(text.decode(errors="replace"), arrays)
