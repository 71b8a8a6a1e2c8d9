"""Units that files are written in, in eV and Å (CODATA 2018)."""

from collections.abc import Mapping

from torchmlip.errors import suggest

HARTREE = 27.211386245988
RYDBERG = HARTREE / 2
BOHR = 0.529177210903
GIGAPASCAL = 1 / 160.2176634
KILOJOULE_PER_MOLE = 1 / 96.48533212331002

ENERGIES = {
    "eV": 1.0,
    "meV": 1e-3,
    "Hartree": HARTREE,
    "Rydberg": RYDBERG,
    "kcal/mol": 4.184 * KILOJOULE_PER_MOLE,
    "kJ/mol": KILOJOULE_PER_MOLE,
}
LENGTHS = {"Angstrom": 1.0, "Bohr": BOHR, "nm": 10.0}
STRESSES = {"GPa": GIGAPASCAL, "kbar": GIGAPASCAL / 10, "bar": GIGAPASCAL / 1e4}

OTHER_SPELLINGS = {
    "Hartree": ("ha", "eh", "hartrees"),
    "Rydberg": ("ry",),
    "Angstrom": ("a", "å", "ang", "angstroms", "ångström"),
    "Bohr": ("a0",),
}


def unit_name(text: str, units: Mapping[str, float]) -> str:
    """The usual spelling. Raises ValueError."""
    for name in units:
        if text.strip().lower() in (name.lower(), *OTHER_SPELLINGS.get(name, ())):
            return name
    raise ValueError(f"That is no known unit. {suggest(text, units).rstrip('.')}")
