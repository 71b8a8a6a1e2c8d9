"""Which of a frame's keys are its labels, their weights and their units."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchmlip.data.formats.common import Format
from torchmlip.data.frames import FIXED, KINETIC_STRESS
from torchmlip.data.options import ReadOptions, option_name
from torchmlip.data.units import ENERGIES, LENGTHS, STRESSES, factor_of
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
LAST_RESORT = {"energy": "potential_energy"}
# MACE's keys. Of a label's, the first that the frame has counts.
WEIGHT_NAMES = (
    ("config_weight",),
    ("config_energy_weight",),
    ("config_forces_weight",),
    ("config_stress_weight", "config_virials_weight"),
)
UNIT_KEY = re.compile(r"(?:(.+)[-_ ])?units?|units?[-_ ](.+)")
QUANTITY_NAMES = {
    "energy": ("energy", "energies"),
    "length": ("length", "distance", "position", "positions", "pos", "coord", "coords"),
    "forces": ("forces", "force"),
    "stress": ("stress", "stresses"),
    "virial": ("virial", "virials"),
    "all": ("",),
}
LISTED_UNIT = re.compile(r"""["'](\w+)["']: *["']([^"']+)["']""")  # in a dictionary of them
OUR_UNITS = re.compile(r"(?i)(metal|ase|ev|angstroms?|ang|a|å|[\W_\d])*")


class Keys(NamedTuple):
    labels: dict[str, list[str]]  # a frame with several for one label must have one value in all
    units: dict[str, str]  # by quantity
    weights: list[str | None]  # as in WEIGHT_NAMES
    config_type: str | None
    fixed: list[str]
    kinetic: str | None


def choose_keys(
    info: Collection[str], columns: Collection[str], kind: Format, options: ReadOptions
) -> Keys:
    names = [*info, *columns]
    asking = options if kind.label_names is not None else ReadOptions()  # or meant for other files
    labels = {}
    for label, usual in USUAL_NAMES.items():
        is_tensor = label in ("stress", "virial")
        if asking.key_of(label) or (is_tensor and (asking.stress_key or asking.virial_key)):
            asked = asking.key_of(label) or ""
            found = [asked] if asked in names else [n for n in names if n.lower() == asked.lower()]
        else:
            usual = usual | set((kind.label_names or {}).get(label, ()))
            found = [name for name in (info if is_tensor else names) if name.lower() in usual]
            # Of the two, the free energy is the one that is consistent with the forces.
            beaten = {x.lower().replace("free_", "") for x in found if "free_" in x.lower()}
            found = [name for name in found if name.lower() not in beaten]
            found = found or [name for name in info if name.lower() == LAST_RESORT.get(label)]
        labels[label] = found

    lowered = {name.lower(): name for name in reversed(list(info))}
    of_units = {
        match[1] or match[2] or "": name
        for lower, name in lowered.items()
        if (match := UNIT_KEY.fullmatch(lower))
    }

    def first(spellings: Collection[str], among: Mapping[str, str]) -> str | None:
        return next((among[name] for name in spellings if name in among), None)

    units = {
        quantity: first([*map(str.lower, labels.get(quantity, ())), *spellings], of_units)
        for quantity, spellings in QUANTITY_NAMES.items()
        if quantity == "energy" or labels.get(quantity, True)
    }
    return Keys(
        labels,
        {quantity: key for quantity, key in units.items() if key is not None},
        [
            first(spellings, lowered) if options.frame_weights else None
            for spellings in WEIGHT_NAMES
        ],
        lowered.get("config_type"),
        [name for name in columns if name.lower() in (FIXED, "move_mask")],
        lowered.get(KINETIC_STRESS),
    )


class Factors(NamedTuple):
    """To eV and Å."""

    length: float = 1.0
    energy: float = 1.0
    forces: float = 1.0
    stress: float = 1.0
    virial: float = 1.0


def choose_units(
    stated: Mapping[str, Any], kind: Format, options: ReadOptions, origin: str
) -> tuple[Factors, list[str]]:
    """From what the frame states by quantity and what the user gives. Also the units' names."""
    if kind.units == "own":
        return Factors(), []
    if listed := dict(LISTED_UNIT.findall(str(stated.get("all", "")))):
        named = {q: listed[x] for q, names in QUANTITY_NAMES.items() for x in names if x in listed}
        stated = named | {quantity: x for quantity, x in stated.items() if quantity != "all"}
    tables = {"energy": ENERGIES, "length": LENGTHS, "stress": STRESSES}
    given = {q: name for q in tables if (name := getattr(options, f"{q}_unit")) is not None}
    factors = {quantity: tables[quantity][name] for quantity, name in given.items()}
    names = dict(given)

    def asking_for(quantities: list[str]) -> str:
        asked = (f"{option_name(f'{q}_unit')}: {', '.join(tables[q])}" for q in quantities)
        return "; and ".join(asked)

    for quantity, text in ((q, str(x)) for q, x in stated.items() if q != "all"):
        try:
            factor = factor_of(text, quantity)
        except ValueError:
            governing = quantity if quantity in tables else "energy"
            if governing in given:
                continue
            raise MLIPError(
                f"{origin}: its {quantity} unit '{text}' is not known. Give it with "
                f"{asking_for([governing])}."
            ) from None
        if not np.isclose(factors.setdefault(quantity, factor), factor, 1e-9, 0):
            option = option_name(f"{quantity}_unit")
            raise MLIPError(
                f"{origin} states {text}, but {option} is {given[quantity]}. Remove that."
            )
        names.setdefault(quantity, text)
    missing = [quantity for quantity in ("energy", "length") if quantity not in factors]
    if missing and kind.units == "unstated":
        raise MLIPError(f"{origin}: the file does not state its units. Give {asking_for(missing)}.")
    # Where a file leaves eV and Å for one quantity, they are no safe default for the others.
    hints = [names["forces"]] if factors.get("forces", 1) != 1 and "energy" in missing else []
    hints += [str(x) for x in [stated.get("all", "")] if not OUR_UNITS.fullmatch(str(x))]
    if missing and hints:
        raise MLIPError(
            f"{origin} states '{hints[0]}', but not its other units. Give {asking_for(missing)}."
        )
    energy, length = factors.get("energy", 1.0), factors.get("length", 1.0)
    usual = Factors(length, energy, energy / length, energy / length**3, energy)
    return usual._replace(**factors), [names[q] for q in names if factors[q] != 1]
