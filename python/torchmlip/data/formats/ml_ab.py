"""The ML_AB and ML_ABN files, in which VASP's on-the-fly learning keeps its DFT frames."""

import logging
import re
from collections.abc import Iterator

import numpy as np

from torchmlip.data.formats.common import Record, record
from torchmlip.data.formats.outcar import TENSOR_ORDER
from torchmlip.data.text import CutOff, LineError, Lines, atom_count, labelled_element, numbers
from torchmlip.data.units import STRESSES

logger = logging.getLogger(__name__)

RULE = re.compile(r"[-=*]{10,}")
START = "configuration num."


class Sections:
    """Each has a title and some lines, between rules."""

    def __init__(self, lines: Lines) -> None:
        self.lines = lines

    def line(self) -> str:
        while RULE.fullmatch(line := self.lines.take()):
            pass
        return line

    def title(self, *expected: str) -> str:
        """Units are part of the title, so a file with others is refused."""
        if (found := self.line().lower()) not in expected:
            raise LineError(f"Expected '{expected[0]}' here, not {found[:60]!r}")
        return found

    def table(self, rows: int, width: int) -> np.ndarray:
        table = [(words := self.line().split(), numbers(words, width))[1] for _ in range(rows)]
        self.lines.require_all_digits(words)
        return np.array(table)

    def count(self, title: str) -> int:
        self.title(title)
        return atom_count(self.line())


def parse_ml_ab(lines: Lines) -> Iterator[Record]:
    sections, stated, frames = Sections(lines), 0, 0
    for line in map(str.lower, lines):
        if line == "the number of configurations":
            stated += atom_count(sections.line(), 10**9)
        elif line.startswith(START):
            frames += 1
            yield parse_frame(sections)
        elif frames >= 1 and frames < stated and not RULE.fullmatch(line):
            raise LineError(f"Expected the next configuration here, not {line[:60]!r}")
    if frames < stated:
        raise CutOff(f"it states {stated} frames")
    if frames > stated:
        logger.warning(f"{lines.path} holds {frames} frames, though it states {stated}.")


def parse_frame(sections: Sections) -> Record:
    sections.title("system name")
    name = sections.line()
    if name.lower() == "the number of atom types":
        name, types = "", atom_count(sections.line())
    else:
        types = sections.count("the number of atom types")
    count = sections.count("the number of atoms")
    sections.title("atom types and atom numbers")
    rows = [sections.line().split() for _ in range(types)]
    elements = [labelled_element(row[0]) for row in rows for _ in range(atom_count(row[-1]))]
    if len(elements) != count:
        raise LineError(f"The types add up to {len(elements)} atoms, not to {count}")
    if sections.title("primitive lattice vectors (ang.)", "ctifor") == "ctifor":
        sections.line()
        sections.title("primitive lattice vectors (ang.)")
    cell = sections.table(3, 3)
    sections.title("atomic positions (ang.)", "wycoff positions (cartesian)")
    positions = sections.table(count, 3)
    sections.title("total energy (ev)")
    energy = sections.table(1, 1).item()
    sections.title("forces (ev ang.^-1)")
    forces = sections.table(count, 3)
    sections.title("stress (kbar)")
    sections.title("xx yy zz")
    normal = sections.table(1, 3)
    sections.title("xy yz zx")
    stress = -STRESSES["kbar"] * np.append(normal, sections.table(1, 3))[TENSOR_ORDER]
    labels = {"free_energy": energy, "forces": forces, "stress": stress}
    return record(elements, positions, cell, system_name=name or None, **labels)
