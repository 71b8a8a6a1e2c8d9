"""The checks of the energy along a path: two atoms closing in, and a structure being scaled."""

from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms

from torchmlip.data.chemistry import binding_energies
from torchmlip.deployment.model import Model
from torchmlip.errors import MLIPError
from torchmlip.fitness.verdict import Curves, Status, Verdict
from torchmlip.layers.zbl import ZBL

CLOSEST = 0.2  # Å
LENGTH_RATIO = 1.02  # between the points of a dimer's scan; a hole can be a tenth of an Å wide
DEEPEST_BOND = 15.0  # eV; the strongest real one, in CO, has 11
REPULSIVE = 1.0  # eV above the lone atoms, from where a dimer may only rise
LARGEST_DIP = 0.01  # eV, on the repulsive side
DOUBTFUL_WELL, SPURIOUS_WELL = 0.3, 1.5  # eV; real dimers can have a second, shallow minimum
ZBL_FACTOR, ZBL_MARGIN = 3.0, 30.0  # a dimer stays below factor × ZBL + margin in eV
LARGEST_JUMP = 1e-4  # eV
MOST_NAMED = 4

SCALES = np.linspace(0.6, 1.6, 41)
DOUBTFUL_SCALED_WELL, SPURIOUS_SCALED_WELL = 0.01, 0.05  # eV per atom
HIGHEST_HUMP = 0.5  # eV per atom above the lone atoms, on the way apart
# Of the tabulated binding energy. Lone atoms without spin polarisation give up to 2.3 times it.
WRONG_BINDING, DOUBTFUL_BINDING = (0.5, 3.0), (0.7, 1.6)
BINDING_MARGIN = 0.3  # eV per atom


class Well(NamedTuple):
    place: int
    depth: float  # below the lower of the barriers on its two sides


def second_well(energies: np.ndarray) -> Well:
    """The deepest local minimum apart from the global one. The last point is not a minimum."""
    lowest = int(energies.argmin())
    inner, outer = energies[: lowest + 1], energies[lowest:]
    depths = np.concatenate(
        [
            (np.maximum.accumulate(inner[::-1])[::-1] - inner)[:-1],
            np.minimum(np.maximum.accumulate(outer), np.maximum.accumulate(outer[::-1])[::-1])
            - outer,
        ]
    )
    return Well(int(depths.argmax()), float(depths.max()))


def energies_of(model: Model, structures: Iterable[Atoms]) -> np.ndarray:
    """NaN where the numbers fail."""
    energies = []
    for atoms in structures:
        try:
            energies.append(model.predict(atoms, False)["energy"])
        except MLIPError:
            energies.append(np.nan)
    return np.array(energies)


def zbl_energies(pair: Sequence[str], lengths: np.ndarray) -> np.ndarray:
    zbl = ZBL(list(pair), 1e6)
    return 2 * zbl(torch.from_numpy(lengths), zbl.by_pair[0, 1][None])[0].numpy()


def dimer_fault(
    pair: Sequence[str], lengths: np.ndarray, energies: np.ndarray
) -> tuple[Status, str]:
    """`energies` count from the lone atoms."""
    if np.isnan(energies).any():
        return "fail", f"has no finite energy at {lengths[np.isnan(energies)][-1]:.2f} Å"
    if energies.min() < -DEEPEST_BOND:
        return (
            "fail",
            f"has a hole at {lengths[energies.argmin()]:.2f} Å, {-energies.min():.3g} eV deep",
        )
    zbl = zbl_energies(pair, lengths)
    if (excess := energies / (ZBL_FACTOR * zbl + ZBL_MARGIN)).max() > 1:
        at = excess.argmax()
        return "fail", f"has a spike of {energies[at]:.3g} eV at {lengths[at]:.2f} Å"
    if energies[0] < zbl[0] / ZBL_FACTOR:
        return "fail", f"has no repulsive core: {energies[0]:.3g} eV at {CLOSEST} Å"
    repulsive = energies[: np.flatnonzero(energies > REPULSIVE).max(initial=0) + 1]
    dips = np.maximum.accumulate(repulsive[::-1])[::-1] - repulsive
    if dips.max() > LARGEST_DIP:
        return "fail", f"has a hole at {lengths[dips.argmax()]:.2f} Å, {dips.max():.3g} eV deep"
    at, depth = second_well(energies)
    if depth > DOUBTFUL_WELL:
        found = f"has a second well at {lengths[at]:.2f} Å, {depth:.2g} eV deep"
        return "fail" if depth > SPURIOUS_WELL else "warn", found
    return "pass", ""


def check_dimers(model: Model, elements: Iterable[str]) -> Verdict:
    cutoff, reach = model.metadata["cutoff"], model.metadata["reach"]
    count = int(np.log(cutoff / CLOSEST) / np.log(LENGTH_RATIO))
    lengths = np.geomspace(CLOSEST, cutoff - 1e-4, count)
    curves: Curves = {}
    found: dict[Status, list[str]] = {"fail": [], "warn": [], "pass": []}
    for pair in combinations_with_replacement(sorted(set(elements)), 2):
        dimers = (Atoms(pair, [[0, 0, 0], [x, 0, 0]]) for x in (*lengths, cutoff + 1e-4, reach + 1))
        name, (*inside, outside, apart) = "-".join(pair), energies_of(model, dimers)
        curves[name] = lengths, np.array(inside) - apart
        status, fault = dimer_fault(pair, *curves[name])
        found[status].append(f"{name} {fault}.")
        if abs(jump := inside[-1] - outside) > LARGEST_JUMP:
            found["fail"].append(f"{name} jumps by {jump:.2g} eV at the cutoff.")
    if not (faults := found["fail"] + found["warn"]):
        summary = f"Every pair rises steadily to ZBL at {CLOSEST} Å, and ends smoothly."
        return Verdict("dimers", "pass", summary, curves)
    rest = [f"There are {len(faults) - MOST_NAMED} more."] * (len(faults) > MOST_NAMED)
    advice = "Train for longer with the default short-range settings, or add frames of dimers."
    summary = " ".join([*faults[:MOST_NAMED], *rest, advice])
    return Verdict("dimers", "fail" if found["fail"] else "warn", summary, curves)


def scaled(atoms: Atoms, scale: float) -> Atoms:
    return Atoms(atoms.numbers, scale * atoms.positions, cell=scale * atoms.cell, pbc=atoms.pbc)


def scaled_energies(model: Model, atoms: Atoms, scales: np.ndarray) -> np.ndarray:
    """Per atom, above the lone atoms."""
    symbols, counts = np.unique(list(atoms.symbols), return_counts=True)
    lone = energies_of(model, (Atoms([symbol]) for symbol in symbols)) @ counts
    return (energies_of(model, (scaled(atoms, scale) for scale in scales)) - lone) / len(atoms)


def check_volume(scales: np.ndarray, energies: np.ndarray) -> Verdict:
    curves = {"scaled": (scales, energies)}
    start = f"Scaled from {scales[0]:.2g} to {scales[-1]:.2g} times its length, the structure "
    advice = "Train for longer, or add compressed and expanded frames."
    if np.isnan(energies).any():
        found = f"has no finite energy at {scales[np.isnan(energies)][-1]:.2f}"
        return Verdict("volume", "fail", f"{start}{found}. {advice}", curves)
    lowest, (at, depth) = int(energies.argmin()), second_well(energies)
    status: Status = "fail"
    if lowest == 0:
        found = "collapses: its energy is lowest when it is most compressed"
    elif depth > SPURIOUS_SCALED_WELL:
        found = f"has wells at both {scales[at]:.2f} and {scales[lowest]:.2f}"
        found += f", with a barrier of {depth:.2g} eV per atom"
    elif (hump := energies[lowest:].max()) > HIGHEST_HUMP:
        found = f"passes {hump:.2g} eV per atom above its lone atoms as it expands"
    elif depth > DOUBTFUL_SCALED_WELL:
        status, found = (
            "warn",
            f"has a second well at {scales[at]:.2f}, {depth:.2g} eV per atom deep",
        )
    else:
        return Verdict("volume", "pass", f"{start}has one well, at {scales[lowest]:.2f}.", curves)
    return Verdict("volume", status, f"{start}{found}. {advice}", curves)


def check_dissociation(atoms: Atoms, energies: np.ndarray) -> Verdict:
    """Compares the depth of the scan's well with tabulated cohesive energies."""
    numbers, counts = np.unique(atoms.numbers, return_counts=True)
    usual = float(binding_energies(numbers.tolist(), counts[None] / len(atoms))[0])
    binding = -float(np.nan_to_num(energies, nan=np.inf).min())

    def is_within(factors: tuple[float, float]) -> bool:
        return factors[0] * usual - BINDING_MARGIN < binding < factors[1] * usual + BINDING_MARGIN

    found = (
        f"The structure lies {binding:.3g} eV per atom below its lone atoms; tabulated cohesive "
        f"energies suggest {usual:.2g}."
    )
    if is_within(DOUBTFUL_BINDING):
        return Verdict("dissociation", "pass", found)
    is_cluster = not atoms.pbc.any() and 0 < binding < usual  # a few atoms bind less than a solid
    status: Status = "warn" if is_within(WRONG_BINDING) or is_cluster else "fail"
    advice = "Train with the energies of spin-polarised lone atoms as data.reference_energies."
    return Verdict("dissociation", status, f"{found} {advice}")


def check_scans(
    model: Model, atoms: Atoms, elements: Iterable[str], scales: np.ndarray = SCALES
) -> list[Verdict]:
    energies = scaled_energies(model, atoms, scales)
    return [
        check_dimers(model, elements),
        check_volume(scales, energies),
        check_dissociation(atoms, energies),
    ]
