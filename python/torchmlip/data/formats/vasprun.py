"""VASP's vasprun.xml, parsed as it streams by."""

import logging
from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

from torchmlip.data.formats.common import (
    Record,
    record,
    require_volume,
    symmetric,
    warn_of_fixed_density,
    warn_of_unconverged,
)
from torchmlip.data.formats.outcar import fixed_density_setting
from torchmlip.data.text import (
    CutOff,
    LineError,
    Lines,
    atom_count,
    fixed_width_words,
    labelled_element,
    numbers,
)
from torchmlip.data.units import STRESSES

logger = logging.getLogger(__name__)

BULKY = ("eigenvalues", "dos", "projected", "scstep", "r")


def closed_elements(lines: Lines) -> Iterator[Element]:
    """Each element at its end tag, with its line as an attribute."""
    parser: XMLPullParser = XMLPullParser(["end"])
    for line in lines:
        if lines.number < 10 and line.lower().startswith("<?xml"):  # the text is decoded already
            line = line.partition("?>")[2]
        try:
            parser.feed(line + "\n")
            for _, closed in parser.read_events():  # type: ignore[misc]
                assert isinstance(closed, Element)
                closed.set("line", str(lines.number))
                yield closed
                if closed.tag == "modeling":
                    if next(lines, None) is not None:
                        raise LineError("Text follows the end of the run")
                    return
        except ParseError as error:
            raise LineError(f"The XML is broken ({str(error).partition(':')[0]})") from None
    raise CutOff


def values_of(node: Element, count: int) -> list[float]:
    try:
        return numbers(fixed_width_words(node.text or ""), count)
    except LineError as error:
        raise LineError(str(error), int(node.attrib["line"])) from None


def rows_of(parent: Element, path: str, count: int) -> np.ndarray | None:
    array = parent.find(path)
    if array is not None and len(array) != count:
        raise LineError(f"Expected {count} rows, not {len(array)}", int(array.attrib["line"]))
    return None if array is None else np.array([values_of(row, 3) for row in array])


def parse_vasprun(lines: Lines) -> Iterator[Record]:
    elements: list[int] = []
    settings, fixed = {"nelm": 0.0, "pstress": 0.0, "icharg": 0.0, "ialgo": 0.0}, None
    frames, unconverged, learns, predicted = 0, [], False, 0
    for node in closed_elements(lines):
        name = node.get("name")
        if node.tag in BULKY:
            node.clear()
        elif node.tag == "i" and name == "ML_LMLFF":
            learns = "T" in (node.text or "").upper()
        elif node.tag == "parameters":
            for key in settings:
                setting = node.find(f".//i[@name='{key.upper()}']")
                if setting is not None and (key == "pstress" or "*" not in (setting.text or "")):
                    settings[key] = values_of(setting, 1)[0]
            if cause := fixed_density_setting(settings):
                warn_of_fixed_density(lines.path, cause)
                return
        elif node.tag == "atominfo":
            elements = parse_elements(node)
        elif node.tag == "varray" and name == "selective" and len(node) == len(elements):
            fixed = ["T" not in (row.text or "").upper() for row in node]
        elif node.tag == "calculation":
            iterations = len(node.findall("scstep"))
            if learns and not iterations:
                predicted += 1
            elif (found := parse_step(node, elements, settings["pstress"], fixed)) is not None:
                frames += 1
                unconverged += [frames] * (0 < settings["nelm"] <= iterations)
                yield found
            node.clear()
    warn_of_unconverged(lines.path, unconverged)
    if predicted:
        logger.info(f"{lines.path}: {predicted} step(s) of VASP's own force field are left out")


def parse_elements(atoms: Element) -> list[int]:
    """The file gives each atom's symbol and type, and each type's count and pseudopotential."""
    rows, kinds = (
        [[(cell.text or "").strip() for cell in row] for row in atoms.findall(path)]
        for path in ("array[@name='atoms']/set/rc", "array[@name='atomtypes']/set/rc")
    )
    count = atom_count(str(len(rows)))
    if atom_count(atoms.findtext("atoms", str(count)).strip()) != count:
        raise LineError(f"The file lists {count} atoms, and states {atoms.findtext('atoms')}")
    if not kinds:
        return [labelled_element(row[0]) for row in rows]
    listed = [
        str(index + 1) for index, kind in enumerate(kinds) for _ in range(atom_count(kind[0]))
    ]
    if listed != [row[1] for row in rows]:
        raise LineError("The list of atoms does not fit the counts of their types")
    return [element_of(symbol, kinds[int(index) - 1][-1]) for symbol, index, *_ in rows]


def element_of(symbol: str, title: str) -> int:
    """Some POTCARs make VASP cut the symbol, as in 'r' for Zr. Their title has it whole."""
    try:
        number = labelled_element([*title.split(), "", ""][1])
    except LineError:
        return labelled_element(symbol)
    is_other = atomic_numbers.get(symbol, 0) and symbol not in chemical_symbols[number]
    if is_other:
        raise LineError(f"An atom is called {symbol}, but its pseudopotential is '{title}'")
    return number


def parse_step(
    step: Element, elements: list[int], pressure: float, fixed: list[bool] | None
) -> Record | None:
    """None for a calculation that is no ionic step, such as a response function's."""
    cell = rows_of(step, "structure/crystal/varray[@name='basis']", 3)
    fractions = rows_of(step, "structure/varray[@name='positions']", len(elements))
    enthalpy = step.find("energy/i[@name='e_fr_energy']")
    if cell is None or fractions is None or enthalpy is None:
        return None
    if (volume := step.find("structure/crystal/i[@name='volume']")) is not None:
        require_volume(cell, values_of(volume, 1)[0], 1e-4, int(volume.attrib["line"]))
    # Unlike the OUTCAR's, this energy includes the work against PSTRESS.
    energy = values_of(enthalpy, 1)[0] - pressure * STRESSES["kbar"] * abs(np.linalg.det(cell))
    pressures = rows_of(step, "varray[@name='stress']", 3)
    return record(
        elements,
        fractions @ cell,
        cell,
        free_energy=energy,
        forces=rows_of(step, "varray[@name='forces']", len(elements)),
        stress=None if pressures is None else -STRESSES["kbar"] * symmetric(pressures, 1.0),
        fixed=fixed,
    )
