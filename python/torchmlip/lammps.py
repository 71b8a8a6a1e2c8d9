"""Lets LAMMPS find `pair_style mlip`. Each `lmp` imports this, so it must not import torch."""

import contextlib
import ctypes
import importlib.metadata
import importlib.util
import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from torchmlip.errors import MLIPError, require_argument
from torchmlip.installation import import_engine, install_command, library_folder
from torchmlip.programs import Outcome

__all__ = ["create", "plugin_folder"]


def plugin_folder() -> str:
    """The folder for LAMMPS_PLUGIN_PATH. Also tells the plugin where this Python's torch is."""
    torch = importlib.util.find_spec("torch")
    if torch is not None and torch.origin is not None:
        os.environ.setdefault("TORCHMLIP_TORCH_DIR", str(Path(torch.origin).parent))
    return str(library_folder())


def create(cmdargs: Sequence[str] | None = None, comm: Any = None) -> Any:
    """A `lammps.lammps` that knows `pair_style mlip`.

    Args:
        cmdargs: LAMMPS's command-line arguments.
        comm: An mpi4py communicator.
    """
    are_words = isinstance(cmdargs, Collection) and not isinstance(cmdargs, str)
    are_words = are_words and all(isinstance(word, str | bytes) for word in cmdargs)  # type: ignore[union-attr]
    is_empty = isinstance(cmdargs, str | None) and not cmdargs
    require_argument("cmdargs", cmdargs, are_words or is_empty, "a list of strings")
    require_argument("comm", comm, comm is None or hasattr(comm, "Get_rank"), "a communicator")
    lammps = import_engine("lammps")

    # A virtual environment's MPI lies outside the loader's search path.
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        for file in importlib.metadata.files("mpich") or []:
            if file.name == "libmpi.so.12":
                ctypes.CDLL(str(file.locate()), ctypes.RTLD_GLOBAL)

    folders = [plugin_folder(), *os.environ.get("LAMMPS_PLUGIN_PATH", "").split(os.pathsep)]
    os.environ["LAMMPS_PLUGIN_PATH"] = os.pathsep.join(dict.fromkeys(filter(None, folders)))
    instance = lammps.lammps(cmdargs=list(cmdargs) if cmdargs else None, comm=comm)
    if not instance.has_style("pair", "torchmlip"):
        instance.close()
        raise MLIPError(
            "This LAMMPS did not load the pair style. Build that for it with 'mlip build-plugin', "
            f"or run: {install_command('lammps')}"
        )
    return instance


def complaint_in(outcome: Outcome) -> str:
    """Of a run of LAMMPS. The plugin's own word comes before the error that follows from it."""
    for start in ("torchmlip:", "Open of file", "ERROR"):
        for line in outcome.text.splitlines():
            if line.startswith(start):
                return line
    return outcome.last_line
