"""Finding the headers of a LAMMPS program, and those of its MPI."""

import logging
import re
import shlex
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path

from torchmlip.errors import MLIPError
from torchmlip.plugin.program import Program, version_in
from torchmlip.programs import outcome_of

logger = logging.getLogger(__name__)

# From the folder of the program: a source tree, a CMake build in one, an installation, and pip's.
BESIDE_THE_PROGRAM = (
    ".",
    "../src",
    "../include/lammps",
    "include/lammps",
    "../lib/python3*/site-packages/lammps/include/lammps",
)
GIVE_HEADERS = "Give --headers the folder src of this LAMMPS's source code."
DOWNLOAD_SECONDS = 1800


def objection_to(folder: Path, program: Program) -> str | None:
    if not (folder / "pair.h").is_file():
        return f"{folder} has no pair.h"
    if (folder / "version.h").is_file():  # installed headers lack it
        version = version_in((folder / "version.h").read_text(errors="replace"))
        if version != program.version:
            return f"{folder} is of LAMMPS {version}, and the program of {program.version}"
    return None


def lammps_headers(program: Program, given: Path | None, scratch: Path) -> Path:
    if given is not None:
        folder = given / "src" if (given / "src/pair.h").is_file() else given
        if objection := objection_to(folder, program):
            raise MLIPError(f"{objection}. {GIVE_HEADERS}")
        return folder.absolute()
    home = program.path.resolve().parent
    for pattern in BESIDE_THE_PROGRAM:
        for header in sorted(home.glob(f"{pattern}/pair.h")):
            if not objection_to(header.parent, program):
                return header.parent.resolve()
    return headers_from_pypi(program, scratch)


def headers_from_pypi(program: Program, scratch: Path) -> Path:
    """Its wheels are numbered year.month.day.update, and exist only for stable versions."""
    logger.info("This LAMMPS was installed without its headers, so pip fetches them from PyPI.")
    date = ".".join(map(str, program.version))
    pip = [sys.executable, "-m", "pip", "download", "--no-deps", "--only-binary=:all:"]
    for version in (f"{date}.{program.update}", date):
        wanted = ["--dest", str(scratch), f"lammps=={version}.*"]
        if (outcome := outcome_of(*pip, *wanted, seconds=DOWNLOAD_SECONDS)).succeeded:
            break
    else:
        raise MLIPError(f"pip could not fetch them ({outcome.last_line}). {GIVE_HEADERS}")
    [file] = scratch.glob("lammps-*.whl")
    if version == date:
        logger.warning(
            f"PyPI does not have {program.release}, so the headers are of update "
            f"{file.name.split('.')[3]}. The trial below shows whether they fit."
        )
    with zipfile.ZipFile(file) as wheel:
        wheel.extractall(scratch, [x for x in wheel.namelist() if "/include/" in x])
    return scratch / "lammps/include/lammps"


def mpi_candidates(program: Program) -> Iterator[Path]:
    """The MPI that the program is linked to comes first, and the one on PATH last."""
    linked = re.findall(r"libmpi\S* => (/.*) \(0x", outcome_of("ldd", str(program.path)).text)
    prefixes = [Path(file).resolve().parent.parent for file in [*linked, program.path]]
    yield from (prefix / "include" for prefix in prefixes)
    for wrapper in [*(str(prefix / "bin/mpicc") for prefix in prefixes), "mpicc"]:
        if (shown := outcome_of(wrapper, "-show")).succeeded:
            yield from (Path(x[2:]) for x in shlex.split(shown.text) if x.startswith("-I"))


def mpi_headers(program: Program, given: Path | None) -> Path:
    for folder in mpi_candidates(program) if given is None else [given]:
        if (folder / "mpi.h").is_file():
            is_open_mpi = b"define OPEN_MPI" in (folder / "mpi.h").read_bytes()
            if is_open_mpi == (program.mpi == "Open MPI"):
                return folder.absolute()
    raise MLIPError(
        f"This LAMMPS uses {program.mpi}, whose mpi.h was not found{f' in {given}' * bool(given)}. "
        "Load that MPI's module, or give --mpi-headers the folder that has its mpi.h."
    )
