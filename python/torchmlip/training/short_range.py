"""Where a model's short-range form sets in, as the training frames decide it."""

from typing import Any

import torch
from ase.data import atomic_numbers, covalent_radii

from torchmlip.data.geometry import KINDS, Ruler
from torchmlip.data.store import StoredFrames
from torchmlip.data.survey import Survey
from torchmlip.layers.added_core import contact_density
from torchmlip.layers.handover import DEPTH
from torchmlip.ops.contacts import pair_name

# Both sorts of onset lie close to the frames, because the handover sets in with a cube.
ONSET_PER_SHORTEST, FLOOR_PER_SHORTEST = 0.95, 0.9
HIGHEST_ONSET = 0.5  # Å above the covalent distance, for a pair that never came close
DENSITY_MARGIN = 1.05  # over the highest trained density
LOWEST_WALL = 10.0  # eV per atom
WALL_PER_FORCE = 1.0  # Å; a repulsion dies away over a shorter length, so its energy is lower


def contact_onsets(
    elements: list[str], shortest: dict[str, float], factor: float = ONSET_PER_SHORTEST
) -> dict[str, float]:
    radii = {name: float(covalent_radii[atomic_numbers[name]]) for name in elements}
    bonds = {pair_name(a, b): radii[a] + radii[b] for a in elements for b in elements}
    return {
        pair: round(min(factor * shortest.get(pair, bond), bond + HIGHEST_ONSET), 4)
        for pair, bond in bonds.items()
    }


def handover_statistics(
    elements: list[str], shortest: dict[str, float], survey: Survey
) -> dict[str, Any]:
    onsets = contact_onsets(elements, shortest)
    # A dimer must not count as dense before its own onset has levelled off.
    of_dimer = max(1 - (1 - DEPTH) * min(onsets.values()) / survey.cutoff, 0) ** 3
    density = max(DENSITY_MARGIN * survey.densities[1], of_dimer)
    return {"contact_onsets": onsets, "density_onset": round(density, 4)}


def wall_statistics(
    elements: list[str], shortest: dict[str, float], survey: Survey, frames: StoredFrames
) -> dict[str, Any]:
    """For layers/added_core.py. The wall stands above any energy that the network gives an atom."""
    floors = contact_onsets(elements, shortest, FLOOR_PER_SHORTEST)
    numbers = torch.tensor([atomic_numbers[name] for name in elements])
    table = torch.zeros(KINDS, KINDS, 2, dtype=torch.float64)
    table[numbers[:, None], numbers] = contact_density(elements, floors, survey.cutoff).by_pair
    longest = float(table[..., 0].max())
    ruler = Ruler(longest, longest, table)
    highest = max(float(ruler(block).by_frame[:, 3].max()) for block in frames.blocks())
    excess = float(survey.energies.fit(sorted(survey.atoms)).residuals.max(initial=0.0))
    height = max(LOWEST_WALL, WALL_PER_FORCE * survey.largest_force, 2 * excess)
    return {
        "contact_floors": floors,
        "crowding_limit": round(highest + max(highest, 1.0), 4),
        "wall_height": round(height, 4),
    }
