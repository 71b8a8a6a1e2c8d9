"""VASP's vasprun.xml, parsed as it streams by."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

import numpy as np

from torchmlip.data.formats.common import Record, record, warn_of_unconverged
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
    settings, fixed = {"NELM": 0.0, "PSTRESS": 0.0}, None
    frames, unconverged = 0, []
    for node in closed_elements(lines):
        name = node.get("name")
        if node.tag in BULKY:
            node.clear()
        elif node.tag == "parameters":
            for key in settings:
                if (setting := node.find(f".//i[@name='{key}']")) is not None:
                    settings[key] = values_of(setting, 1)[0]
        elif node.tag == "array" and name == "atoms":
            atom_count(str(len(rows := node.findall("set/rc"))))
            elements = [labelled_element(row.findtext("c", "").strip()) for row in rows]
        elif node.tag == "varray" and name == "selective" and len(node) == len(elements):
            fixed = ["T" not in (row.text or "").upper() for row in node]
        elif node.tag == "calculation":
            if (found := parse_step(node, elements, settings["PSTRESS"], fixed)) is not None:
                frames += 1
                unconverged += [frames] * (0 < settings["NELM"] <= len(node.findall("scstep")))
                yield found
            node.clear()
    warn_of_unconverged(lines.path, unconverged)


def parse_step(
    step: Element, elements: list[int], pressure: float, fixed: list[bool] | None
) -> Record | None:
    """None for a calculation that is no ionic step, such as a response function's."""
    cell = rows_of(step, "structure/crystal/varray[@name='basis']", 3)
    fractions = rows_of(step, "structure/varray[@name='positions']", len(elements))
    enthalpy = step.find("energy/i[@name='e_fr_energy']")
    if cell is None or fractions is None or enthalpy is None:
        return None
    # Unlike the OUTCAR's, this energy includes the work against PSTRESS.
    energy = values_of(enthalpy, 1)[0] - pressure * STRESSES["kbar"] * abs(np.linalg.det(cell))
    pressures = rows_of(step, "varray[@name='stress']", 3)
    return record(
        elements,
        fractions @ cell,
        cell,
        free_energy=energy,
        forces=rows_of(step, "varray[@name='forces']", len(elements)),
        stress=None if pressures is None else -STRESSES["kbar"] * pressures,
        fixed=fixed,
    )
