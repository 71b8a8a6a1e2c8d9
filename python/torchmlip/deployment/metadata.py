"""The records inside a model file, read without torch. docs/model-file.md describes them."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

from torchmlip.errors import MLIPError
from torchmlip.files import PathLike, require_file

# Of model files and checkpoints. Keep equal to kFormatVersion in cpp/runtime/model.cpp.
FORMAT_VERSION = 2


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


def read_record(path: Path, name: str) -> bytes | None:
    """One file of the archive, or None if it has no such file."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = [entry for entry in archive.namelist() if entry.endswith(f"/{name}")]
            return archive.read(entries[0]) if entries else None
    except (zipfile.BadZipFile, zlib.error):
        raise not_a_model(path) from None
    except OSError as error:
        raise MLIPError(f"Cannot read {path}: {error.strerror}.") from None


def read_metadata(path: PathLike) -> dict[str, Any]:
    record = read_record(require_file(path, "model file"), "extra/metadata.json")
    try:
        metadata = json.loads(record or "")
        version = metadata["format_version"]
    except (ValueError, KeyError, TypeError):
        raise not_a_model(path) from None
    require_readable_version(version, path)
    return metadata
