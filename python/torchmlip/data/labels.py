"""From a reader's record to a frame: choosing the labels among its keys, and converting units."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.stress import voigt_6_to_full_3x3_stress

from torchmlip.data.formats.common import Record
from torchmlip.data.formats.registry import Format
from torchmlip.data.frames import FIXED, Frame, Labels, volume_of
from torchmlip.data.options import ReadOptions, option_name
from torchmlip.data.units import ENERGIES, LENGTHS, STRESSES, unit_name
from torchmlip.errors import MLIPError

# The names that are found without being asked for, in any letter case.
USUAL_NAMES = {
    label: {
        form.format(name)
        for name in names
        for form in ("{}", "ref_{}", "dft_{}", "{}_ref", "{}_dft")
    }
    for label, names in {
        "energy": ("energy", "free_energy", "total_energy", "totenergy"),
        "forces": ("forces", "force"),
        "stress": ("stress", "stresses"),
        "virial": ("virial", "virials"),
    }.items()
}
Keys = dict[str, str | None]  # by label


class Units(NamedTuple):
    energy: str = "eV"
    length: str = "Angstrom"


def values_of(atoms: Atoms) -> dict[str, Any]:
    columns = {k: v for k, v in atoms.arrays.items() if k not in ("numbers", "positions")}
    return {**atoms.info, **columns}


def choose_keys(atoms: Atoms, kind: Format, options: ReadOptions, origin: str) -> Keys:
    if kind.label_names is None:  # the user's keys are meant for other files
        options = ReadOptions()
    names = list(values_of(atoms))
    keys: Keys = {}
    for label, usual in USUAL_NAMES.items():
        is_tensor = label in ("stress", "virial")
        if options.key_of(label) or (is_tensor and (options.stress_key or options.virial_key)):
            asked = options.key_of(label) or ""
            found = [asked] if asked in names else [n for n in names if n.lower() == asked.lower()]
        else:
            usual = usual | set((kind.label_names or {}).get(label, ()))
            found = [name for name in names if name.lower() in usual]
            found = [name for name in found if not is_tensor or name in atoms.info]
            # Of the two, the free energy is the one that is consistent with the forces.
            beaten = {
                name.lower().replace("free_", "") for name in found if "free_" in name.lower()
            }
            found = [name for name in found if name.lower() not in beaten]
        if len(found) > 1:
            raise MLIPError(
                f"{origin}: the {label} could be any of {', '.join(found)}. "
                f"Choose one with {option_name(f'{label}_key')}."
            )
        keys[label] = found[0] if found else None
    return keys


def choose_units(atoms: Atoms, kind: Format, options: ReadOptions, origin: str) -> Units:
    if kind.units == "own":
        return Units()
    chosen: dict[str, str] = {}
    tables: Mapping[str, Mapping[str, float]] = {"energy": ENERGIES, "length": LENGTHS}
    for quantity, known in tables.items():
        key = f"{quantity}_unit"
        given, stated = getattr(options, key), atoms.info.pop(key, None)
        try:
            stated = None if stated is None else unit_name(str(stated), known)
        except ValueError:
            if given is None:
                raise MLIPError(
                    f"{origin}: its {quantity} unit '{stated}' is not known. Give it with "
                    f"{option_name(key)}: {', '.join(known)}."
                ) from None
            stated = None
        if given and stated and given != stated:
            raise MLIPError(
                f"{origin} states {stated}, but {option_name(key)} is {given}. Remove that."
            )
        if given or stated:
            chosen[quantity] = given or stated
    if kind.units == "unstated" and (missing := [q for q in tables if q not in chosen]):
        asked = (f"{option_name(f'{q}_unit')}: {', '.join(tables[q])}" for q in missing)
        raise MLIPError(
            f"{origin}: the file does not state its units. Give {'; and '.join(asked)}."
        )
    return Units(**chosen)


def take_frame(
    record: Record, keys: Keys, units: Units, options: ReadOptions, origin: str
) -> Frame:
    """Move the labels out of the structure, and convert both to eV and Å."""
    atoms = record.atoms
    require_sound(atoms, origin)
    electronvolts, angstroms = ENERGIES[units.energy], LENGTHS[units.length]
    atoms.positions *= angstroms
    atoms.cell.array *= angstroms

    def take(label: str, shapes: list[tuple[int, ...]]) -> np.ndarray | None:
        if (key := keys[label]) is None:
            return None
        is_column = key in atoms.arrays
        value = np.asarray(atoms.arrays.pop(key) if is_column else atoms.info.pop(key))
        is_numeric = value.dtype.kind in "fiu" and value.shape in shapes
        if not is_numeric or not np.isfinite(value).all():
            row = 1 + np.argwhere(~np.isfinite(value))[0, 0] if is_numeric and is_column else 0
            line = "" if record.line is None else f", line {record.line + row}"
            raise MLIPError(
                f"{origin}{line}: '{key}' must be {np.prod(shapes[0], dtype=int)} finite "
                "number(s). Correct it, or remove the frame."
            )
        return value.astype(float)

    def take_tensor(label: str, factor: float) -> np.ndarray | None:
        value = take(label, [(9,), (3, 3), (6,)])
        if value is None or not volume_of(atoms):
            return None
        matrix = voigt_6_to_full_3x3_stress(value) if value.size == 6 else value.reshape(3, 3)
        return (matrix + matrix.T) * (factor / 2 if options.stress_sign == "usual" else -factor / 2)

    energy, forces = take("energy", [()]), take("forces", [(len(atoms), 3)])
    given = options.stress_unit
    stress = take_tensor("stress", STRESSES[given] if given else electronvolts / angstroms**3)
    if (virial := take_tensor("virial", electronvolts)) is not None:
        implied = -virial / volume_of(atoms)
        if stress is not None and not np.allclose(stress, implied, rtol=1e-3, atol=1e-5):
            raise MLIPError(
                f"{origin}: '{keys['stress']}' and '{keys['virial']}' disagree. Choose one with "
                f"{option_name('stress_key')} or {option_name('virial_key')}."
            )
        stress = implied
    mark_fixed_atoms(atoms)
    if forces is not None:
        forces *= electronvolts / angstroms
    energy_in_ev = None if energy is None else float(energy) * electronvolts
    return Frame(atoms, Labels(energy_in_ev, forces, stress), origin)


def require_sound(atoms: Atoms, origin: str) -> None:
    numbers = atoms.numbers
    if not len(atoms) or numbers.min() < 1 or numbers.max() >= len(chemical_symbols):
        raise MLIPError(f"{origin}: every frame needs atoms, and every atom an element.")
    if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()):
        raise MLIPError(f"{origin}: a position or the cell is not finite. Remove the frame.")


def mark_fixed_atoms(atoms: Atoms) -> None:
    """One column of flags, from ours or from ASE's opposite one."""
    for name in [name for name in atoms.arrays if name.lower() in (FIXED, "move_mask")]:
        if atoms.arrays[name].dtype.kind in "biuf":
            flags = atoms.arrays.pop(name).reshape(len(atoms), -1) != 0
            atoms.arrays[FIXED] = flags.all(1) if name.lower() == FIXED else ~flags.any(1)
