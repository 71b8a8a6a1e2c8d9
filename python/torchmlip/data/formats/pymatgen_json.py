"""The JSON of MatPES (a list, or a frame on each line) and of MPtrj (by material and by frame).

Both give VASP's stress: in kbar, and positive under compression.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchmlip.data.formats.common import NotData, Record, record, require_few_atoms
from torchmlip.data.text import CutOff, LineError, element, open_text
from torchmlip.data.units import STRESSES
from torchmlip.errors import MLIPError, cause_of

LABEL_NAMES = {"energy": ("uncorrected_total_energy",)}
CHUNK, LONGEST_VALUE = 2**20, 2**28  # characters
BY_MATERIAL = re.compile(r'\{\s*"(?!structure")[^"]*"\s*:\s*\{\s*"[^"]*"\s*:\s*\{')
SEPARATORS = re.compile(r"[\s,:]*")


def values_in(text: IO[str], path: Path) -> Iterator[Any]:
    """Those of the outermost list or object, one at a time: MPtrj has 12 GB.

    Streaming parsers refuse the NaN that Python writes, so Python's own decodes each value.
    """
    decoder, buffer, line = json.JSONDecoder(), text.read(CHUNK).lstrip(), 1
    is_wrapped = buffer[:1] == "[" or bool(BY_MATERIAL.match(buffer))
    place = 1 if is_wrapped else 0
    while True:
        place = SEPARATORS.match(buffer, place).end()  # type: ignore[union-attr]
        if is_wrapped and buffer[place : place + 1] in ("]", "}"):
            return
        try:
            value, place = decoder.raw_decode(buffer, place)
            yield value
        except json.JSONDecodeError as error:
            is_short = error.pos > len(buffer) - 100 or error.msg.startswith("Unterminated")
            if not is_short or len(buffer) > LONGEST_VALUE:
                place = line + error.lineno - 1
                raise MLIPError(
                    f"{path}, line {place}: the JSON is broken ({error.msg})."
                ) from None
            line += buffer.count("\n", 0, place)
            buffer, place = buffer[place:], 0
            if not (more := text.read(max(CHUNK, len(buffer)))):
                if buffer or is_wrapped:
                    raise CutOff from None
                return
            buffer += more


def read_json(path: Path) -> Iterator[Record]:
    frames = 0
    with open_text(path) as text:
        for value in (value for value in values_in(text, path) if not isinstance(value, str)):
            is_material = isinstance(value, dict) and "structure" not in value
            for entry in value.values() if is_material else [value]:
                is_known = isinstance(entry, dict) and (
                    "matpes_id" in entry or "uncorrected_total_energy" in entry
                )
                frames += 1
                if not is_known:
                    raise (NotData if frames == 1 else MLIPError)(
                        f"{path}: entry {frames} is none of MatPES or MPtrj, so the units of its "
                        "labels are unknown. Convert the file to extended XYZ."
                    )
                try:
                    yield parse_entry(entry, f"{path}, frame {frames}")
                except (LookupError, TypeError, LineError) as error:
                    raise MLIPError(
                        f"{path}, frame {frames}: the structure is incomplete ({cause_of(error)})."
                    ) from None


def parse_entry(entry: dict[str, Any], place: str) -> Record:
    sites, lattice = entry["structure"]["sites"], entry["structure"]["lattice"]
    require_few_atoms(len(sites), place)
    if any(len(site["species"]) != 1 or site["species"][0].get("occu", 1) != 1 for site in sites):
        raise MLIPError(f"{place}: a site is shared by several elements. Remove the frame.")
    elements = [element(site["species"][0]["element"]) for site in sites]
    positions = np.array([site["abc"] for site in sites], float) @ lattice["matrix"]
    stress = entry.get("stress")
    found = record(
        elements,
        positions,
        lattice["matrix"],
        lattice.get("pbc", True),
        forces=entry.get("forces", entry.get("force")),
        stress=None if stress is None else -STRESSES["kbar"] * np.array(stress, float),
    )
    found.info.update({key: x for key, x in entry.items() if isinstance(x, str | int | float)})
    return found
