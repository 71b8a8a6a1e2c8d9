"""What a LAMMPS program says of its own build."""

import re
import shutil
from pathlib import Path
from typing import Literal, NamedTuple

from torchmlip.errors import MLIPError
from torchmlip.programs import outcome_of

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
DATE = rf"(\d+) ({'|'.join(MONTHS)})\w* (\d{{4}})"


class Version(NamedTuple):
    year: int
    month: int
    day: int

    def __str__(self) -> str:
        return f"{self.day} {MONTHS[self.month - 1]} {self.year}"

    @property
    def number(self) -> int:
        return 10_000 * self.year + 100 * self.month + self.day


OLDEST = Version(2024, 8, 29)


def version_in(text: str) -> Version | None:
    found = re.search(DATE, text)
    return Version(int(found[3]), MONTHS.index(found[2]) + 1, int(found[1])) if found else None


class Program(NamedTuple):
    path: Path
    version: Version
    update: int  # of a stable version
    mpi: Literal["no MPI", "Open MPI", "an MPICH-like MPI"]
    sizes: Literal["smallsmall", "smallbig", "bigbig"]
    compiler: str
    uses_std_format: bool  # its headers then need C++20, and otherwise must not see it
    has_mtp: bool  # whose pair style is called mlip too

    @property
    def release(self) -> str:
        return f"{self.version}{f', update {self.update}' * bool(self.update)}"

    @property
    def advice(self) -> str:
        """For a plugin that does not compile or does not work."""
        return (
            "Give --headers the folder src of exactly this LAMMPS's source code, and set CXX to a "
            f"compiler like the one that built it, {self.compiler}."
        )

    def __str__(self) -> str:
        return f"LAMMPS {self.release}, with {self.mpi} and {self.sizes} integers"


def from_help(path: Path, text: str) -> Program:
    def field(pattern: str) -> str:
        found = re.search(pattern, text, re.MULTILINE)
        return found[1] if found else ""

    title = field(r"^Large-scale Atomic/Molecular Massively Parallel Simulator - (.*)")
    if (version := version_in(title)) is None:
        raise MLIPError(f"{path} -h does not print LAMMPS's help. Name the program lmp.")
    if version < OLDEST:
        raise MLIPError(f"{path} is LAMMPS {version}. The pair style needs {OLDEST} or later.")
    packages = text.partition("Installed packages:")[2].partition("List of")[0].split()
    if "PLUGIN" not in packages:
        raise MLIPError(
            f"{path} cannot load plugins. Build LAMMPS with -D PKG_PLUGIN=on, or use another one."
        )
    mpi, update = field(r"^MPI v[\d.]+: (.*)"), re.search(r"Update (\d+)", title)
    is_big = {name: field(rf"^sizeof\({name}\): +(\d+)") == "64" for name in ("tagint", "bigint")}
    return Program(
        path,
        version,
        int(update[1]) if update else 0,
        "no MPI" if "STUBS" in mpi else "Open MPI" if "Open MPI" in mpi else "an MPICH-like MPI",
        "bigbig" if is_big["tagint"] else "smallbig" if is_big["bigint"] else "smallsmall",
        field(r"^Compiler: (.*?)(?: with OpenMP.*)?$"),
        "std::format" in text,
        "USER-MLIP" in packages,
    )


def examine(name: str) -> Program:
    """`name` is a path, or a command on PATH."""
    if (found := shutil.which(name)) is None:
        raise MLIPError(f"There is no program {name}. Give the path of lmp, or load its module.")
    outcome = outcome_of(found, "-log", "none", "-h")
    if not outcome.succeeded:
        raise MLIPError(
            f"{found} -h failed: {outcome.last_line}\nLoad the modules that it needs. If it starts "
            "only inside a job, run this command there."
        )
    return from_help(Path(found).absolute(), outcome.text)
