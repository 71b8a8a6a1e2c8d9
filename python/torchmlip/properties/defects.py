"""Vacancies and surfaces."""

import numpy as np
from ase import Atoms, units
from ase.build import surface

from torchmlip.properties.subject import LOOSE_FORCE, Subject, Values
from torchmlip.properties.symmetry import repeats_for, standard_cell, symmetry_of

SUPERCELL_WIDTH = 10.0  # Å
MOST_SITES = 12
NUDGE = 0.01  # Å; lets the atoms leave a symmetric saddle
SLAB_THICKNESS, VACUUM = 15.0, 8.0  # Å; the vacuum on each side
LOW_INDICES = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1), (0, 1, 1), (1, 1, 1)]
MOST_CUTS = 12
SAME_PLANE = 0.05  # Å


def nudged(atoms: Atoms) -> Atoms:
    copy = atoms.copy()
    copy.rattle(NUDGE, seed=0)
    return copy


def vacancies(subject: Subject) -> Values:
    """At the crystal's own volume. The atom goes to the bulk, or in a compound to the vacuum."""
    unit = standard_cell(subject.atoms)
    perfect = unit.repeat(repeats_for(unit, SUPERCELL_WIDTH))  # which begins with the unit's atoms
    sites = np.unique(symmetry_of(unit).equivalent_atoms)
    if len(sites) > MOST_SITES:
        subject.note(f"Vacancies were made on {MOST_SITES} of the {len(sites)} distinct sites.")
        sites = sites[np.linspace(0, len(sites) - 1, MOST_SITES).astype(int)]
    is_element, whole, found = len(set(unit.numbers)) == 1, subject.energy(perfect), []
    for site in sites.tolist():
        symbol, holed = unit.symbols[site], nudged(perfect)
        del holed[site]
        removed = whole / len(perfect) if is_element else subject.lone_energy(symbol)
        energy = subject.energy(subject.relaxed(holed, "a vacancy", LOOSE_FORCE)) + removed - whole
        position = unit.get_scaled_positions()[site].round(4).tolist()
        found.append({"element": symbol, "position": position, "energy": energy})
    values: Values = {"vacancies": found, "vacancy_sites": len(perfect)}
    if is_element:
        return values | {"vacancy_energy": min(vacancy["energy"] for vacancy in found)}
    subject.note("In a compound, a vacancy's energy is that of taking its atom to the vacuum.")
    return values


def distinct_faces(unit: Atoms) -> list[tuple[int, int, int]]:
    rotations, seen, faces = symmetry_of(unit).rotations, set[tuple[int, ...]](), []
    for indices in LOW_INDICES:
        if indices not in seen:
            faces.append(indices)
            seen |= {tuple(sign * x) for x in np.array(indices) @ rotations for sign in (1, -1)}
    return faces


def slabs(unit: Atoms, indices: tuple[int, int, int]) -> list[Atoms]:
    """One for each gap between atomic planes, the widest gaps first. All are stoichiometric."""
    normal = np.array(indices)
    spacing = 1 / np.linalg.norm(normal @ unit.cell.reciprocal())
    heights = np.sort(unit.get_scaled_positions() @ normal % 1)
    gaps, found = np.diff(heights, append=heights[0] + 1), list[Atoms]()
    for gap in np.argsort(-gaps)[:MOST_CUTS]:
        if gaps[gap] * spacing > SAME_PLANE or not found:
            shifted = unit.copy()
            shifted.translate(
                -(heights[gap] + gaps[gap] / 2) * normal / (normal @ normal) @ unit.cell
            )
            layers = int(np.ceil(SLAB_THICKNESS / spacing))
            found.append(surface(shifted, indices, layers, VACUUM, periodic=True))
    return found


def surfaces(subject: Subject) -> Values:
    """In J/m², for the cut that costs least before it is relaxed."""
    unit, found = standard_cell(subject.atoms), {}
    bulk = subject.energy(unit) / len(unit)
    for indices in distinct_faces(unit):
        name, cut = "".join(map(str, indices)), min(slabs(unit, indices), key=subject.energy)
        slab = subject.relaxed(nudged(cut), f"the ({name}) slab", LOOSE_FORCE)
        excess = subject.energy(slab) - len(slab) * bulk
        found[name] = float(excess / (2 * slab.cell.area(2)) / (units.J / units.m**2))
    return {"surface_energies": found}
