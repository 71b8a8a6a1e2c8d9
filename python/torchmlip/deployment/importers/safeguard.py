"""The handover to ZBL for an imported model, whose training frames are not at hand.

So its onsets follow from covalent radii and from diamond. docs/pretrained.md says how well they do.
"""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

from ase.build import bulk

from torchmlip.data.batches import find_edges
from torchmlip.deployment.trained import TrainedModel
from torchmlip.layers.elements import radii_of
from torchmlip.ops.contacts import pair_name

ONSET_PER_BOND = 0.62  # of the sum of the covalent radii
HIGHEST_ONSET = 1.8  # Å; large atoms are soft, and come much closer than their radii suggest
DENSITY_OVER_DIAMOND = 1.3


def fixed_onsets(elements: list[str], cutoff: float) -> dict[str, Any]:
    """Keys of `Statistics`."""
    radii = dict(zip(elements, radii_of(elements).tolist(), strict=True))
    onsets = {
        pair_name(a, b): round(min(ONSET_PER_BOND * (radii[a] + radii[b]), HIGHEST_ONSET), 4)
        for a, b in combinations_with_replacement(elements, 2)
    }
    diamond = bulk("C")
    lengths = find_edges(diamond, cutoff)[2].norm(dim=1)
    density = float(((1 - lengths / cutoff) ** 3).sum()) / len(diamond)
    return {
        "contact_onsets": onsets,
        # A dimer must not count as dense, whatever the cutoff.
        "density_onset": round(max(DENSITY_OVER_DIAMOND * density, 1.0), 4),
    }


def safeguarded(trained: TrainedModel) -> TrainedModel:
    """A model's own ZBL stays a part of it."""
    options, elements = trained.options, trained.statistics.elements
    update = fixed_onsets(elements, options.cutoff) | {"keeps_own_core": options.zbl}
    return replace(
        trained,
        options=options.model_copy(update={"zbl": True}),
        statistics=trained.statistics.model_copy(update=update),
        weights={f"own_{k}" if k.startswith("core.") else k: x for k, x in trained.weights.items()},
    )
