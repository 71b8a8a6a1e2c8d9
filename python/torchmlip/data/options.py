"""What a user can say about their files: the reading keys of `data`, and the flags of that name."""

from typing import Annotated, Any, Literal

from ase.data import atomic_numbers
from pydantic import AfterValidator, BeforeValidator, Field

from torchmlip.data.units import ENERGIES, LENGTHS, STRESSES, unit_name
from torchmlip.schema import Schema


def option_name(key: str) -> str:
    return f"data.{key} (or --{key.replace('_', '-')})"


def as_symbols(value: Any) -> Any:
    words = value.replace(",", " ").split() if isinstance(value, str) else value
    if not isinstance(words, list):
        return words
    for word in words:
        if not atomic_numbers.get(str(word).capitalize()):
            raise ValueError(f"'{word}' is not the symbol of an element")
    return [word.capitalize() for word in words]


class ReadOptions(Schema):
    energy_key: str | None = None
    """The energy's name in the files, where it is [unusual or ambiguous](data.md#keys)"""
    forces_key: str | None = None
    """Likewise for the forces"""
    stress_key: str | None = None
    """Likewise for the stress"""
    virial_key: str | None = None
    """Likewise for the virial"""
    energy_unit: Annotated[str, AfterValidator(lambda x: unit_name(x, ENERGIES))] | None = None
    """`eV`, `meV`, `Hartree`, `Rydberg`, `kcal/mol` or `kJ/mol`. Forces are in this unit over the
    length unit."""
    length_unit: Annotated[str, AfterValidator(lambda x: unit_name(x, LENGTHS))] | None = None
    """`Angstrom`, `Bohr` or `nm`"""
    stress_unit: Annotated[str, AfterValidator(lambda x: unit_name(x, STRESSES))] | None = None
    """`GPa`, `kbar` or `bar`. null is energy over volume."""
    stress_sign: Literal["usual", "reversed"] = "usual"
    """`reversed` where the stress is positive under compression, or the virial under tension"""
    type_map: Annotated[list[str], BeforeValidator(as_symbols), Field(min_length=1)] | None = None
    """The elements of the types 0, 1, …, such as `[Si, O]`"""
    fixed_atoms: Literal["include", "exclude"] = "include"
    """Whether the forces on fixed atoms count in the loss and the errors. OC20 excludes them."""
    all_formats: bool = True
    """False passes over, in folders, the formats that format version 1 did not read"""
    frame_weights: bool = True
    """Read each frame's `config_weight`, `config_energy_weight` and so on"""

    def key_of(self, label: str) -> str | None:
        return getattr(self, f"{label}_key")
