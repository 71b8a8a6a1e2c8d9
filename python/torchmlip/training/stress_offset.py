"""A pressure by which the stress labels differ from the slope of the energy labels.

Plane-wave codes leave one, the Pulay stress. It comes from the basis around each atom, so it is
taken as a virial per atom: a slab that fills half of its cell has half the pressure.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from ase.units import GPa

from torchmlip.data.frames import Frame, Labels, volume_of

DENSEST_SPREAD = 0.35  # of ln volume per atom; emptier frames are slabs or gases
FEWEST_FRAMES = 12
SIGNIFICANCE = 4.0  # standard errors
SMALLEST_OFFSET = 0.3 * GPa


class StressOffset(NamedTuple):
    virial: float = 0.0  # eV per atom: (label − true stress) × volume per atom
    volume: float = 1.0  # Å³ per atom, of a typical frame

    @property
    def stress(self) -> float:
        """In eV/Å³, positive where the labels show too much tension."""
        return self.virial / self.volume


def estimate_offset(results: Iterable[tuple[Frame, Labels]]) -> StressOffset:
    """From a model's predictions for some frames; zero unless the labels clearly show one.

    The model lies somewhere between the two kinds of label. Its distance from the stress labels is
    its mean error of the virial. Its distance from the energy labels is the slope of its energy
    error by ln volume. Their sum is the offset, whatever compromise the model has made.
    """
    rows, compositions = [], []
    for frame, predicted in results:
        atoms, (energy, forces, stress) = frame.atoms, frame.labels
        if energy is None or stress is None or predicted.stress is None or not atoms.pbc.all():
            continue
        volume, heat = volume_of(atoms) / len(atoms), 0.0
        if forces is not None:
            heat = np.sqrt(np.nanmean(forces**2))
        error = (energy - (predicted.energy or 0.0)) / len(atoms)
        rows.append([volume, error, volume * np.trace(stress - predicted.stress) / 3, heat])
        compositions.append(np.bincount(atoms.numbers, minlength=119) / len(atoms))
    if len(rows) < FEWEST_FRAMES:
        return StressOffset()
    is_dense = np.log([row[0] for row in rows]) < np.log(np.median(rows, 0)[0]) + DENSEST_SPREAD
    volumes, errors, virials, heats = np.array(rows)[is_dense].T
    # Errors that go with composition or temperature must not pass for a slope.
    others = np.column_stack([np.array(compositions)[is_dense], heats, heats**2])
    fitted, _, rank, _ = np.linalg.lstsq(others, np.column_stack([np.log(volumes), errors]))
    strains, errors = (np.column_stack([np.log(volumes), errors]) - others @ fitted).T
    if len(strains) - rank < FEWEST_FRAMES / 2 or strains.std() < 1e-3:
        return StressOffset()
    slope = strains @ errors / (strains @ strains)
    scatter = np.linalg.norm(strains * (errors - slope * strains)) / (strains @ strains)
    uncertainty = np.hypot(scatter, virials.std() / np.sqrt(len(virials)))
    found = StressOffset(float(virials.mean() - slope), float(np.median(volumes)))
    is_clear = abs(found.virial) > SIGNIFICANCE * uncertainty
    return found if is_clear and abs(found.stress) > SMALLEST_OFFSET else StressOffset()
