"""The flags that say how to read data. Each is the key of that name in a configuration."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from torchmlip.data.options import ReadOptions


def flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


DataArgument = Annotated[
    list[str],
    typer.Argument(metavar="DATA...", help="Files, folders or patterns such as 'runs/*/OUTCAR'."),
]
Key = Annotated[str | None, flag("KEY", "The name of this label in the files, if it is unusual.")]
EnergyUnit = Annotated[
    str | None,
    flag("UNIT", "The files' energy unit: eV, meV, Hartree, Rydberg, kcal/mol or kJ/mol."),
]
LengthUnit = Annotated[str | None, flag("UNIT", "The files' length unit: Angstrom, Bohr or nm.")]
StressUnit = Annotated[
    str | None,
    flag("UNIT", "The files' stress unit: GPa, kbar or bar. By default, energy per volume."),
]
StressSign = Annotated[
    str | None,
    flag("usual|reversed", "Choose reversed if their stress is positive under compression."),
]
TypeMap = Annotated[
    str | None, flag("ELEMENTS", "The element of each atom type, in order, such as Si,O.")
]
FixedAtoms = Annotated[
    str | None,
    flag("include|exclude", "Whether the forces on atoms that were held in place count."),
]


def read_options(parameters: Mapping[str, Any]) -> "ReadOptions":
    """From all of a command's parameters."""
    from torchmlip.data.options import ReadOptions
    from torchmlip.errors import MLIPError
    from torchmlip.schema import parse

    given = {key: x for key in ReadOptions.key_names() if (x := parameters.get(key)) is not None}
    try:
        return parse(ReadOptions, given, "data")
    except MLIPError as error:
        message = str(error)
        for key in given:
            message = message.replace(f"'data.{key}'", f"--{key.replace('_', '-')}")
        raise MLIPError(message) from None
