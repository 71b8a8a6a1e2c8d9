"""SPICE's HDF5: a group for each molecule, in Bohr and Hartree."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchmlip.data.formats.common import NotData, Record, record, require_few_atoms
from torchmlip.data.text import uncompressed
from torchmlip.data.units import BOHR, HARTREE
from torchmlip.errors import MLIPError

LABEL_NAMES = {"energy": ("dft_total_energy",)}
UNITS = {
    "conformations": ("bohr", BOHR),
    "dft_total_energy": ("hartree", HARTREE),
    "formation_energy": ("hartree", HARTREE),
    "dft_total_gradient": ("hartree/bohr", HARTREE / BOHR),
}


def read_spice(path: Path) -> Iterator[Record]:
    import h5py

    with uncompressed(path) as plain:
        try:
            with h5py.File(plain, "r", locking=False) as file:
                for index, (name, group) in enumerate(file.items()):
                    place = f"{path}, group {name}"
                    if not isinstance(group, h5py.Group) or not all(
                        key in group for key in ("atomic_numbers", "conformations")
                    ):
                        raise (MLIPError if index else NotData)(
                            f"{place} lacks atomic_numbers or conformations. Of HDF5 files, only "
                            "those of SPICE and DeePMD are read; convert others to extended XYZ."
                        )
                    yield from conformations_of(group, place)
        except MLIPError:
            raise
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise MLIPError(f"{path} is damaged or cut off ({error}).") from None


def conformations_of(group: Any, place: str) -> Iterator[Record]:
    require_few_atoms(group["atomic_numbers"].size, place)
    elements, count = group["atomic_numbers"][:].ravel(), len(group["conformations"])
    stored = {name: group[name] for name in UNITS if name in group}
    for name, array in stored.items():
        unit = array.attrs.get("units", UNITS[name][0])
        unit = unit.decode() if isinstance(unit, bytes) else str(unit)
        if unit.lower() != UNITS[name][0] or len(array) != count:
            raise MLIPError(
                f"{place}: {name} has {len(array)} rows in {unit}, and SPICE would have {count} "
                f"in {UNITS[name][0]}. Convert the file to extended XYZ."
            )
    subset = group["subset"].asstr()[0] if "subset" in group else None
    for index in range(count):
        values = {name: UNITS[name][1] * x[index].astype(float) for name, x in stored.items()}
        positions, gradient = values.pop("conformations"), values.pop("dft_total_gradient", None)
        forces = None if gradient is None else -gradient
        yield record(elements, positions, None, forces=forces, config_type=subset, **values)
