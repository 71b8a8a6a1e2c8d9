"""The outputs of FHI-aims, CASTEP, ORCA and Gaussian, through ASE.

ASE gets one run at a time, since it would read only the first or the last of a file. Runs that it
is known to misread are refused first.
"""

import io
import logging
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import ase.io
import numpy as np

from torchmlip.data.formats.ase_files import with_raw_results
from torchmlip.data.formats.common import Record
from torchmlip.data.text import CutOff, Lines, open_lines
from torchmlip.errors import MLIPError, cause_of

logger = logging.getLogger(__name__)

RESULT = re.compile(r"SCF Done|(?i:final).*(?i:energy)|Total energy|<-- E")
IN_OUR_UNITS = "Only CASTEP's default units (A, eV, GPa) are read. Use the run's .md or .geom file"


class Program(NamedTuple):
    """
    Attributes:
        start: A run's first line.
        end: Part of a line that only a finished run has.
        step: The line that starts a step. An unfinished run is read up to its last one.
        refusals: By a pattern for the whole run, why it cannot be read.
        failure: Says that an electronic loop hit its limit.
        forces: The heading of a table of forces. Each must become a frame's.
    """

    ase_format: str
    start: str
    end: str
    step: str
    refusals: tuple[tuple[str, str], ...] = ()
    failure: str = "(?!)"
    prepare: Callable[[str], str] = str
    forces: str = "(?!)"


def with_dispersion(text: str) -> str:
    """CASTEP's forces include the dispersion correction, and ASE would take an energy without."""
    text = re.sub(r"Dispersion corrected final ((?:free )?energy).*=", r"Final \1 =", text)
    return re.sub(r"NB dispersion corrected est\. 0K energy.*=", "NB est. 0K energy =", text)


AIMS = Program(
    "aims-output",
    r"Invoking FHI-aims",
    "Have a nice day.",
    r"Begin self-consistency loop: Re-initialization",
    ((r"\| Total energy corrected +:.*\n(?! *\| Electronic free)", "The free energy is missing"),),
    r"SELF-CONSISTENCY CYCLE DID NOT CONVERGE",
)
CASTEP = Program(
    "castep-castep",
    r"(Welcome|Materials Studio).*CASTEP",
    "Finalisation time   =",
    r"BFGS: (starting|improving) iteration|Starting MD iteration",
    (
        (r"(?m)^ *Final (free )?energy.*= *\S+ +(?!eV)\S", IN_OUR_UNITS),
        (r"Real Lattice ?\((?!A\))|Cartesian components \((?!eV/A\)|GPa\))", IN_OUR_UNITS),
        (r"(?m)^( \* \S+ +\d+ +-?\d+\.\d.*\n)\1", "An atom's force is listed twice"),
        (r"\*  (x +-?\d.*\n(?! \*  y )|y +-?\d.*\n(?! \*  z ))", "A row of the stress is missing"),
    ),
    r"system has not reached the groundstate",
    with_dispersion,
)
CASTEP_TRAJECTORY = Program("castep-md", "BEGIN header", "", "")
ORCA = Program(
    "orca-output",
    r"\* O   R   C   A \*",
    "ORCA TERMINATED NORMALLY",
    r"GEOMETRY OPTIMIZATION CYCLE",
    ((r"(?m)^( *\d+ +\w+ *:( +-?\d+\.\d+){3}\n)\1", "An atom's gradient is listed twice"),),
    forces=r"CARTESIAN GRADIENT",
)
GAUSSIAN = Program(
    "gaussian-out",
    r"Entering Gaussian System|Link1: +Proceeding|^ *\(Enter \S+l1\.exe\)|^ Initial command:",
    "Normal termination of Gaussian",
    r"(Input|Z-Matrix) orientation:",
    (
        (
            r"Total Energy, E\((TD|CIS)|ONIOM: extrapolated energy|Counterpoise corrected energy",
            "Excited states, ONIOM and counterpoise runs are not read. Convert it to extended XYZ",
        ),
        (
            r"(?s)\A(?!.*(Input|Z-Matrix) orientation:).*?Forces \(Hartrees/Bohr\)",
            "The forces are in the input orientation, which the output lacks. Run Gaussian with "
            "NoSymm or Geom=PrintInputOrient",
        ),
    ),
)


@contextmanager
def quietly() -> Iterator[None]:
    """Libraries print and warn of what the readers here check for themselves."""
    with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
        yield


def runs_in(lines: Lines, program: Program) -> Iterator[tuple[int, list[str]]]:
    """Each with the number of its first line."""
    first, run, has_result, start = 1, list[str](), False, re.compile(program.start)
    while (line := lines.raw()) is not None:
        line = line.replace("\xa0", " ")
        if lines.is_unfinished and not (program.end and program.end in line):
            break  # it may lack some digits
        if has_result and start.search(line):  # a banner may name the program twice
            yield first, run
            first, run, has_result = lines.number, [], False
        has_result = has_result or bool(RESULT.search(line))
        run.append(line)
    yield first, run


def read_output(path: Path, program: Program) -> Iterator[Record]:
    frames, unconverged, is_cut_off = 0, [], False
    with open_lines(path) as lines:
        for first, run in runs_in(lines, program):
            text, place = "".join(run), f"{path}, lines {first} to {first + len(run) - 1}"
            for pattern, cause in program.refusals:
                if match := re.search(pattern, text):
                    line = first + text.count("\n", 0, match.end())
                    raise MLIPError(f"{path}, line {line}: {cause}.")
            if re.search(program.failure, text):
                logger.warning(
                    f"{place}: an electronic loop hit its limit, so labels may be wrong."
                )
            is_whole = program.end in text if program.end else bool(run) and not run[-1].strip()
            is_cut_off |= not is_whole
            if not is_whole and not (text := whole_steps(text, program)):
                continue
            for found in read_run(text, program, place):
                frames += 1
                if np.isnan(found.info.get("energy", 0.0)):  # ORCA's, where it did not converge
                    unconverged.append(frames)
                else:
                    yield found
    if unconverged:
        logger.warning(f"{path}: {len(unconverged)} step(s) did not converge, and are left out.")
    if is_cut_off:
        raise CutOff


def whole_steps(text: str, program: Program) -> str:
    """An unfinished run as if it had ended before its last step."""
    steps = list(re.finditer(program.step or r"\n\s*\n", text))
    if not steps or not re.search(r"(?i)force|gradient|<-- F", kept := text[: steps[-1].start()]):
        return ""
    return f"{kept.rpartition(chr(10))[0] if program.step else kept}\n{program.end}\n"


def read_run(text: str, program: Program, place: str) -> list[Record]:
    with tempfile.NamedTemporaryFile("w", encoding="ascii", errors="replace") as file:
        file.write(program.prepare(text))
        file.flush()
        try:
            with quietly():
                images = ase.io.read(file.name, ":", program.ase_format)
        except Exception as error:  # ASE raises errors of every kind
            raise MLIPError(f"{place}: ASE cannot read this run ({cause_of(error)}).") from None
    found = [with_raw_results(atoms, place) for atoms in images]
    if (tables := len(re.findall(program.forces, text))) > sum(
        "forces" in x.columns for x in found
    ):
        raise MLIPError(
            f"{place}: ASE finds fewer geometries than the {tables} tables of forces, and might "
            "pair them wrongly. Convert the run to extended XYZ."
        )
    for one, other in pairwise(x for x in found if "forces" in x.columns):
        is_same = np.array_equal(one.positions, other.positions) and (one.cell == other.cell).all()
        if is_same and not np.allclose(one.columns["forces"], other.columns["forces"], 0, 1e-3):
            raise MLIPError(f"{place}: a step has new forces, but no new positions.")
    return [x for x in found if "energy" in x.info or "free_energy" in x.info]
