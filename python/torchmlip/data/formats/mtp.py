"""The .cfg files of the MLIP package for moment tensor potentials. They name no elements."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torchmlip.data.formats.common import Record, elements_of_types, record
from torchmlip.data.text import LineError, Lines, atom_count, numbers

VOIGT = ["xx", "yy", "zz", "yz", "xz", "xy"]


def parse_mtp(lines: Lines, type_map: Sequence[str] | None) -> Iterator[Record]:
    for line in lines:
        if line.lower() != "begin_cfg":
            raise LineError(f"Expected BEGIN_CFG, not {line[:40]!r}")
        yield parse_frame(lines, type_map)


def parse_frame(lines: Lines, type_map: Sequence[str] | None) -> Record:
    count, keyword = 0, ""
    cell: list[list[float]] = []
    columns: dict[str, np.ndarray] = {}
    labels: dict[str, Any] = {}
    while (line := lines.take()).lower() != "end_cfg":
        if keyword == "supercell" and len(cell) < 3 and not line[0].isalpha():
            cell.append(numbers(line.split(), 3))  # a slab has two, a wire one
            continue
        keyword, *names = line.lower().replace(":", " ", 1).split() or [""]
        if keyword == "size":
            count = atom_count(names[0] if names else lines.take())
        elif keyword == "atomdata" and count:
            rows = [numbers(lines.take().split(), len(names)) for _ in range(count)]
            columns = dict(zip(names, np.array(rows).T, strict=True))
            if len(set(columns.get("id", range(count)))) < count:
                raise LineError("An atom is listed twice")
        elif keyword == "energy":
            labels["energy"] = numbers(names or lines.take().split(), 1)[0]
        elif keyword == "plusstress" and sorted(names) == sorted(VOIGT):
            values = numbers(lines.take().split(), 6)
            labels["virial"] = np.array([values[names.index(name)] for name in VOIGT])
        elif keyword == "feature":
            if names[:1] == ["config_type"]:
                labels["config_type"] = " ".join(line.split()[2:])
        elif keyword != "supercell":
            raise LineError(
                "Expected Size, Supercell, AtomData, Energy, PlusStress with its six components, "
                f"Feature or END_CFG, not {line[:40]!r}"
            )

    def vectors(prefix: str) -> np.ndarray | None:
        found = [columns[prefix + axis] for axis in "xyz" if prefix + axis in columns]
        return np.stack(found, 1) if len(found) == 3 else None

    positions, fractions = vectors("cartes_"), vectors("direct_")
    if positions is None and fractions is not None and len(cell) == 3:
        positions = fractions @ cell
    if positions is None or "type" not in columns:
        raise LineError("AtomData must have the columns type and cartes_x, cartes_y, cartes_z")
    elements = elements_of_types(columns["type"].astype(int), type_map, lines.path)
    box, pbc = cell + [[0.0] * 3] * (3 - len(cell)), [axis < len(cell) for axis in range(3)]
    return record(elements, positions, box, pbc, forces=vectors("f"), **labels)
