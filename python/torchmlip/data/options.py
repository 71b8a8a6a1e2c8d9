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
    """The name of the energy in the files, if it is [unusual or ambiguous](data.md#keys)"""
    forces_key: str | None = None
    """The name of the forces in the files"""
    stress_key: str | None = None
    """The name of the stress in the files"""
    virial_key: str | None = None
    """The name of the virial in the files"""
    energy_unit: Annotated[str, AfterValidator(lambda x: unit_name(x, ENERGIES))] | None = None
    """`eV`, `meV`, `Hartree`, `Rydberg`, `kcal/mol` or `kJ/mol`. Forces are in this unit over the
    length unit."""
    length_unit: Annotated[str, AfterValidator(lambda x: unit_name(x, LENGTHS))] | None = None
    """`Angstrom`, `Bohr` or `nm`"""
    stress_unit: Annotated[str, AfterValidator(lambda x: unit_name(x, STRESSES))] | None = None
    """`GPa`, `kbar` or `bar`. null means the energy unit over the cube of the length unit."""
    stress_sign: Literal["usual", "reversed"] = "usual"
    """Choose `reversed` if the files' stress is positive under compression, or their virial under
    tension"""
    type_map: Annotated[list[str], BeforeValidator(as_symbols), Field(min_length=1)] | None = None
    """The elements of the types 0, 1, …, such as `[Si, O]`"""
    fixed_atoms: Literal["include", "exclude"] = "include"
    """Whether the forces on fixed atoms count in the loss and the errors. OC20 excludes them."""
    all_formats: bool = True
    """false skips, in folders, the formats that the first release could not read"""
    frame_weights: bool = True
    """Whether to use each frame's own [weights](training.md#weights), such as `config_weight`"""

    def key_of(self, label: str) -> str | None:
        return getattr(self, f"{label}_key")
