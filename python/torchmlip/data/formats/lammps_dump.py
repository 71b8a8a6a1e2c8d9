"""LAMMPS's text dumps, through ASE, one snapshot at a time."""

import io
import logging
import sys
from collections.abc import Iterator
from typing import NamedTuple

import ase.io
import numpy as np
from ase import Atoms

from torchmlip.data.formats.common import Record, elements_of_types, record
from torchmlip.data.options import ReadOptions, option_name
from torchmlip.data.text import MOST_ATOMS, LineError, Lines, atom_count, numbers

logger = logging.getLogger(__name__)

ENERGY_UNITS = {"metal": "eV", "real": "kcal/mol"}
NAMED = ("element", "typelabel")  # the columns that hold text


class Snapshot(NamedTuple):
    atoms: Atoms
    has_elements: bool  # if not, the atomic numbers are the atom types
    unit_style: str  # empty where the dump states none


def snapshots(lines: Lines, for_training: bool) -> Iterator[Snapshot]:
    """ASE alone would pass over a damaged heading, and so lose a snapshot or its box.

    Snapshots that are not for training may have any size, and the NaNs of a run that blew up.
    """
    style = ""
    for line in lines:
        if line == "ITEM: UNITS":
            if (style := lines.take_whole()) not in ENERGY_UNITS:
                raise LineError(f"Only the units metal and real are read, not {style[:20]}")
        elif line == "ITEM: TIME":
            lines.take()
        elif line == "ITEM: TIMESTEP":
            yield parse_snapshot(lines, style, for_training)
        else:
            raise LineError(f"Expected ITEM: TIMESTEP here, not {line[:40]!r}")


def parse_snapshot(lines: Lines, style: str, for_training: bool) -> Snapshot:
    def heading(start: str) -> str:
        if not (line := lines.take_whole()).startswith(start):
            raise LineError(f"Expected {start} here, not {line[:40]!r}")
        return line

    text = ["ITEM: TIMESTEP", lines.take_whole(), heading("ITEM: NUMBER OF ATOMS")]
    count = atom_count(lines.take_whole(), MOST_ATOMS if for_training else sys.maxsize)
    text += [str(count), heading("ITEM: BOX BOUNDS")]
    text += [*(lines.take_whole() for _ in range(3)), heading("ITEM: ATOMS")]
    names = text[-1].split()[2:]
    for _ in range(count):
        text.append(lines.take_whole())
        words = text[-1].split()
        if len(words) != len(names):
            raise LineError(f"Found {len(words)} columns, but the heading names {len(names)}")
        if for_training:
            values = [x for name, x in zip(names, words, strict=True) if name not in NAMED]
            numbers(values, len(values))
    if "id" in names and len({row.split()[names.index("id")] for row in text[-count:]}) < count:
        raise LineError("An atom is listed twice")
    (atoms,) = ase.io.iread(io.StringIO("\n".join(text) + "\n"), format="lammps-dump-text")
    atoms.info["timestep"] = int(text[1])
    return Snapshot(atoms, "element" in names or "mass" in names, style)


def parse_dump(lines: Lines, options: ReadOptions) -> Iterator[Record]:
    for index, (atoms, has_elements, style) in enumerate(snapshots(lines, for_training=True)):
        elements = atoms.numbers
        if not has_elements:
            elements = elements_of_types(elements - 1, options.type_map, lines.path)
        # ASE makes up an energy of 0. A real one is the sum of a column that the user names.
        energies = {key: np.sum(x) for key, x in atoms.arrays.items() if key == options.energy_key}
        forces = atoms.calc.results["forces"] if atoms.calc else None
        found = record(elements, atoms.positions, atoms.cell.array, atoms.pbc, forces=forces)
        found.info.update(energies, timestep=atoms.info["timestep"])
        if style:
            found.info.update(energy_unit=ENERGY_UNITS[style], length_unit="Angstrom")
        elif index == 0 and found.columns and options.energy_unit is None:
            logger.warning(
                f"{lines.path} does not state its units, and is read as 'units metal'. For "
                f"'real', set {option_name('energy_unit')} to kcal/mol."
            )
        yield found
