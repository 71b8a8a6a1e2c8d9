"""From the records that a reader yields to blocks of frames, in eV and Å."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from ase.data import chemical_symbols

from torchmlip.data.block import BLOCK_ATOMS, Block, as_objects
from torchmlip.data.formats.common import Format, Record
from torchmlip.data.labels import Factors, Keys, choose_keys, choose_units
from torchmlip.data.options import ReadOptions, option_name
from torchmlip.data.text import to_float
from torchmlip.errors import MLIPError

FROM_VOIGT = [0, 5, 4, 5, 1, 3, 4, 3, 2]
UNIT_WEIGHTS = (1.0, 1.0, 1.0, 1.0)
MOST_LAYOUTS = 1000


class Row(NamedTuple):
    record: Record  # without its labels
    keys: Keys
    factors: Factors
    energy: Any
    forces: Any
    stress: Any
    virial: Any
    weights: tuple[float, ...]
    fixed: np.ndarray | None
    is_kinetic: bool
    config_type: str


def as_numbers(value: Any) -> np.ndarray:
    """Empty for what is no number."""
    try:
        if isinstance(value, str):
            return np.array([to_float(word) for word in value.replace(",", " ").split()])
        array = np.asarray(value)
    except ValueError:
        return np.zeros(0)
    return array if array.dtype.kind in "fiu" else np.zeros(0)


class Gatherer:
    """For one file. What depends only on the names of a frame's keys is worked out once.

    Attributes:
        seen: The names of all keys and columns.
        chosen: Those that were taken, by label.
        units: The names of those that are not ours.
    """

    def __init__(self, file: str, kind: Format, options: ReadOptions) -> None:
        self.file, self.kind, self.options = file, kind, options
        self.seen: set[str] = set()
        self.chosen: dict[str, set[str]] = defaultdict(set)
        self.units: list[str] = []
        self.frames = self.placeholders = self.unused_tensors = 0
        self._keys: dict[tuple[tuple[str, ...], ...], Keys] = {}
        self._factors: dict[tuple[tuple[str, str], ...], Factors] = {}
        self._rows: list[Row] = []
        self._atoms = 0

    @property
    def is_full(self) -> bool:
        """Large frames come in fours too, so that each can be compared with the next."""
        return self._atoms >= BLOCK_ATOMS * (1 if len(self._rows) >= 4 else 10)

    def origin(self, place: int | np.integer = 0) -> str:
        return f"{self.file}, frame {place or self.frames}"

    def add(self, record: Record) -> None:
        self.frames += 1
        info, count = record.info, len(record.numbers)
        if not count:
            raise MLIPError(f"{self.origin()}: every frame needs atoms, and every atom an element.")
        keys = self._keys.get(layout := (tuple(info), tuple(record.columns)))
        if keys is None:
            keys = self._learn(layout)
        stated = tuple([(q, str(info.pop(key, ""))) for q, key in keys.units.items()])
        if stated not in self._factors:
            self._factors[stated], self.units = choose_units(
                dict(stated), self.kind, self.options, self.origin()
            )
        weights = self._weights(info, keys) if any(keys.weights) else UNIT_WEIGHTS
        self._rows.append(
            Row(
                record,
                keys,
                self._factors[stated],
                self._take(record, keys, "energy", 1, weights[1]),
                self._take(record, keys, "forces", 3 * count, weights[2]),
                self._take(record, keys, "stress", 9, weights[3]),
                self._take(record, keys, "virial", 9, weights[3]),
                weights,
                fixed_atoms(record, keys.fixed) if keys.fixed else None,
                keys.kinetic is not None and str(info.pop(keys.kinetic)) in ("T", "True"),
                "" if keys.config_type is None else str(info[keys.config_type]),
            )
        )
        self._atoms += count

    def _learn(self, layout: tuple[tuple[str, ...], ...]) -> Keys:
        if len(self._keys) > MOST_LAYOUTS:
            self._keys.clear()
        keys = self._keys[layout] = choose_keys(layout[0], layout[1], self.kind, self.options)
        self.seen.update(*layout)
        for label, names in keys.labels.items():
            self.chosen["stress" if label == "virial" else label].update(names)
        return keys

    def _weights(self, info: dict[str, Any], keys: Keys) -> tuple[float, ...]:
        weights = [np.ones(1) if key is None else as_numbers(info[key]) for key in keys.weights]
        for key, weight in zip(keys.weights, weights, strict=True):
            if weight.size != 1 or not 0 <= weight.item() < math.inf:
                raise MLIPError(
                    f"{self.origin()}: {key} is '{info[str(key)]}'. Give a number from 0 up."
                )
        return tuple(float(weight.item()) for weight in weights)

    def _take(self, record: Record, keys: Keys, label: str, size: int, weight: float) -> Any:
        """Moves a label out of the record. That of weight 0 is a placeholder, and stays."""
        names, taken = keys.labels[label], None
        if not (names and weight):
            self.placeholders += bool(names)
            return None
        for name in names:
            values = record.columns if name in record.columns else record.info
            value = as_numbers(values.pop(name))
            is_transposed, value = value.ndim > 1 and value.shape[-1] != 3, value.ravel()
            if size == 9 and label != "forces" and value.size == 6:
                value = value[FROM_VOIGT]
            if value.size != size or (label == "forces" and is_transposed):
                raise self._malformed(self.frames, record, name, size, 0)
            if taken is not None and not np.array_equal(taken, value, equal_nan=True):
                raise MLIPError(
                    f"{self.origin()}: the {label} could be any of {', '.join(names)}. "
                    f"Choose one with {option_name(f'{label}_key')}."
                )
            taken = value
        return taken

    def _malformed(self, place: int, record: Record, key: str, size: int, row: int) -> MLIPError:
        line = "" if record.line is None else f", line {record.line + row}"
        return MLIPError(
            f"{self.origin(place)}{line}: '{key}' must be {size} finite number(s). Correct it, or "
            "remove the frame."
        )

    def block(self) -> Block | None:
        """Of the frames that were added since the last one."""
        if not (rows := self._rows):
            return None
        self._rows, self._atoms = [], 0
        records, _, all_factors, energies, forces, stresses, virials, *rest = zip(
            *rows, strict=True
        )
        all_weights, fixed, is_kinetic, config_types = rest
        sizes = np.array([len(record.numbers) for record in records])
        factors, weights = Factors(*np.array(all_factors).T), np.array(all_weights)

        def joined(values: tuple[Any, ...], blank: float, counts: np.ndarray) -> np.ndarray:
            if all(value is None for value in values):
                return np.full(counts.sum(), blank)
            pairs = zip(values, counts.tolist(), strict=True)
            filled = [np.full(count, blank) if x is None else x for x, count in pairs]
            return np.concatenate(filled, dtype=type(blank))

        ones = np.ones_like(sizes)
        block = Block(
            sizes,
            np.concatenate([x.numbers for x in records], dtype=np.int64, casting="unsafe"),
            np.concatenate([record.positions for record in records], dtype=float),
            joined(forces, np.nan, 3 * sizes).reshape(-1, 3),
            joined(fixed, False, sizes),
            np.array([record.cell for record in records], float),
            np.array([record.pbc for record in records], bool),
            joined(energies, np.nan, ones),
            joined(stresses, np.nan, 9 * ones).reshape(-1, 3, 3),
            np.array(is_kinetic),
            weights[:, :1] * weights[:, 1:],
            as_objects([self.file] * len(rows)),
            np.arange(self.frames - len(rows), self.frames) + 1,
            as_objects(list(config_types)),
            as_objects([(record.info, record.columns) for record in records]),
        )
        tensors = joined(virials, np.nan, 9 * ones).reshape(-1, 3, 3)
        self._require_finite(block, tensors, rows)
        self._convert_(block, tensors, factors, rows)
        return block

    def _require_finite(self, block: Block, virials: np.ndarray, rows: list[Row]) -> None:
        is_element = (block.numbers > 0) & (block.numbers < len(chemical_symbols))
        for index in block.owners[~is_element][:1]:
            raise MLIPError(f"{block.origin(index)}: every atom needs an element.")
        is_placed = np.isfinite(block.total(block.positions).sum(1) + block.cells.sum((1, 2)))
        for index in np.flatnonzero(~is_placed)[:1]:
            row = np.argmin(np.isfinite(rows[index].record.positions).all(1))
            line = rows[index].record.line
            place = block.origin(index) + ("" if line is None else f", line {line + 1 + row}")
            raise MLIPError(
                f"{place}: A position is not finite, or the cell is not. Remove the frame."
            )
        sums = {
            "energy": block.energies,
            "forces": block.total(block.forces).sum(1),
            "stress": block.stresses.sum((1, 2)),
            "virial": virials.sum((1, 2)),
        }
        for label, values in sums.items():
            for index in np.flatnonzero(~np.isfinite(values)):
                if (value := getattr(rows[index], label)) is not None:
                    row = (1 + np.argmin(np.isfinite(value)) // 3) * (label == "forces")
                    record, key = rows[index].record, rows[index].keys.labels[label][0]
                    raise self._malformed(block.places[index], record, key, value.size, int(row))

    def _convert_(self, block: Block, virials: np.ndarray, factors: Any, rows: list[Row]) -> None:
        block.positions *= factors.length[block.owners, None]
        block.cells *= factors.length[:, None, None]
        block.energies *= factors.energy
        block.forces *= factors.forces[block.owners, None]
        is_reversed = self.options.stress_sign == "reversed" and self.kind.units != "own"

        def symmetric(tensors: np.ndarray, factor: np.ndarray) -> np.ndarray:
            half = factor[:, None, None] / (-2 if is_reversed else 2)
            return (tensors + tensors.transpose(0, 2, 1)) * half

        stresses, has_cell = symmetric(block.stresses, factors.stress), block.volumes > 0
        volumes = np.where(has_cell, block.volumes, 1)[:, None, None]
        implied = -symmetric(virials, factors.virial) / volumes
        differs = np.abs(stresses - implied) > 1e-5 + 1e-3 * np.abs(implied)
        for index in np.flatnonzero(differs.any((1, 2)) & has_cell)[:1]:
            stress, virial = (rows[index].keys.labels[x][0] for x in ("stress", "virial"))
            raise MLIPError(
                f"{block.origin(index)}: '{stress}' and '{virial}' disagree. Choose one with "
                f"{option_name('stress_key')} or {option_name('virial_key')}."
            )
        block.stresses = np.where(np.isnan(implied), stresses, implied)
        is_absent = np.isnan(block.stresses[:, 0, 0])
        self.unused_tensors += int((~is_absent & ~has_cell).sum())
        block.stresses[is_absent | ~has_cell] = np.nan


def fixed_atoms(record: Record, names: list[str]) -> np.ndarray | None:
    """One column of flags, from ours or from ASE's opposite one."""
    fixed = None
    for name in (name for name in names if record.columns[name].dtype.kind in "biuf"):
        flags = record.columns.pop(name).reshape(len(record.numbers), -1) != 0
        fixed = ~flags.any(1) if name.lower() == "move_mask" else flags.all(1)
    return fixed
