"""Units that files are written in, in eV and Å (CODATA 2018)."""

import re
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


PRESSURES = STRESSES | {"MPa": 1e-3 * GIGAPASCAL, "Pa": 1e-9 * GIGAPASCAL}
PRESSURES |= {"kB": STRESSES["kbar"], "atm": 1.01325 * STRESSES["bar"]}
ATOMIC_UNITS = ("a.u.", "au", "atomic")
PER_LENGTH = re.compile(r"(.+?)(?:/([^/*^]+?)\^?([13]?)|\*([^/*^]+?)\^?-([13]))")
LENGTH_POWERS = {"energy": 0, "virial": 0, "forces": 1, "stress": 3}


def factor_of(text: str, quantity: str) -> float:
    """Of a unit as files print it, such as `kcal/mol/Ang` or `eV*angstrom^-3`. Raises ValueError.

    The quantity is length, energy, forces, stress or virial.
    """
    text = text.strip().lower().replace("**", "^").replace("³", "3").replace("mole", "mol")
    text = re.sub(r"/\(mol[* ](.+)\)", r"/mol/\1", text).replace(" mol^-1", "/mol")
    text = re.sub(r"[ ·]+", "*", re.sub(r" ?/ ?", "/", text))
    if quantity == "length":
        return BOHR if text in ATOMIC_UNITS else LENGTHS[unit_name(text, LENGTHS)]
    power = LENGTH_POWERS[quantity]
    if text in ATOMIC_UNITS:
        return HARTREE / BOHR**power
    if not power:
        return ENERGIES[unit_name(text, ENERGIES)]
    found = PER_LENGTH.fullmatch(text)
    if found and int(found[3] or found[5] or 1) == power:
        return factor_of(found[1], "energy") / factor_of(found[2] or found[4], "length") ** power
    if quantity == "stress":
        return PRESSURES[unit_name(text, PRESSURES)]
    raise ValueError("That is no unit of force")
