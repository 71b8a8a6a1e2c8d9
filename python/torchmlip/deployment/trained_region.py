"""Warnings for ASE and OpenMM when a run leaves the trained region.

pair_style/pair_mlip_region.cpp does the same for LAMMPS, with the same limits. This imports no
torch, yet `new_warnings` must compile to TorchScript, because a `TorchForce` runs without Python.
"""

import math
from typing import Any

KINDS = 4  # the shortest distance, the highest and the lowest local density, the highest mean


def trained_densities(metadata: dict[str, Any]) -> list[float]:
    return metadata.get("trained_densities") or [0.0, math.inf, math.inf]


def in_thousandths(value: float) -> str:
    whole, rest = divmod(int(1000 * value + 0.5), 1000)
    return str(whole) + "." + str(1000 + rest)[1:]


def atom_name(place: float, indices: list[int], symbols: list[str]) -> str:
    return f"{indices[int(place)]} ({symbols[int(place)]})"


def new_warnings(
    extent: list[float],
    densities: list[float],
    warned: list[int],
    indices: list[int],
    symbols: list[str],
) -> list[str]:
    """Words each kind and severity of excursion once.

    Args:
        extent: From `Excursions`, or from the engine.
        densities: From `trained_densities`.
        warned: The severity that was last worded, for each of the `KINDS`. It is updated.
        indices: The atoms' numbers, as the user knows them.
    """
    # By kind, the excess over the trained limit from which a run is outside, and far outside.
    severities = [[0.05, 0.15], [0.15, 0.4], [0.25, 0.6], [0.05, 0.25]]
    consequences = [
        "The model is extrapolating.",
        "That is far outside the training data: do not trust this part of the run.",
    ]
    closeness, _, highest, densest, lowest, loneliest, mean, first, second, length = extent
    is_dilute = lowest < densities[0] and len(indices) > 1
    excesses = [
        1 - 1 / max(closeness, 1.0),
        highest / densities[1] - 1,
        1 - lowest / densities[0] if is_dilute else 0.0,
        mean / densities[2] - 1,
    ]
    messages: list[str] = []
    for kind, excess in enumerate(excesses):
        outside, far = severities[kind]
        severity = int(excess > outside) + int(excess > far)
        if severity > warned[kind]:
            warned[kind] = severity
            amount = f"{int(100 * excess + 0.5)}% {'below' if kind == 2 else 'above'}"
            found = f"The mean density is {amount} that of any training frame."
            if kind == 0:
                found = (
                    f"Atoms {atom_name(first, indices, symbols)} and "
                    f"{atom_name(second, indices, symbols)} are {in_thousandths(length)} Å "
                    "apart, closer than in any training frame "
                    f"({in_thousandths(length * closeness)})."
                )
            elif kind < 3:
                atom = atom_name(densest if kind == 1 else loneliest, indices, symbols)
                found = (
                    f"The local density around atom {atom} is {amount} that of any training frame."
                )
            messages.append(found + " " + consequences[severity - 1])
    return messages
