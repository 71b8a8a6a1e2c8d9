"""The input.data of n2p2 and RuNNer, which does not state its units."""

from collections.abc import Iterator

import numpy as np

from torchmlip.data.formats.common import Record, record
from torchmlip.data.text import LineError, Lines, atom_count, element, numbers


def parse_n2p2(lines: Lines) -> Iterator[Record]:
    for line in lines:
        if line.split()[0].lower() == "begin":
            yield parse_frame(lines)
        elif not line.startswith("#"):
            raise LineError(f"Expected 'begin', not {line[:40]!r}")


def parse_frame(lines: Lines) -> Record:
    cell, elements, rows, energy = [], [], [], None
    while True:
        keyword, *words = lines.take().partition("#")[0].lower().split() or ["comment"]
        if keyword == "atom":  # position, element, charge, an unused number, force
            rows.append(numbers(words[:3] + words[6:9], 6))
            elements.append(element(words[3]))
            atom_count(str(len(rows)))
        elif keyword == "lattice":
            cell.append(numbers(words, 3))
        elif keyword == "energy":
            if energy not in (None, energy := numbers(words, 1)[0]):
                raise LineError("The frame has two energies")
        elif keyword == "end":
            break
        elif keyword not in ("comment", "charge"):
            raise LineError(
                f"Expected atom, lattice, energy, charge, comment or end, not {keyword[:40]!r}"
            )
    if not rows or len(cell) not in (0, 3):
        raise LineError("A frame needs atoms, and three lattice lines or none")
    table = np.array(rows)
    return record(elements, table[:, :3], cell or None, energy=energy, forces=table[:, 3:])
