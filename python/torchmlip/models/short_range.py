"""Which form a model has at short range. Its statistics say."""

from torchmlip.layers.added_core import AddedCore, DensityBarrier, contact_density
from torchmlip.layers.handover import Handover
from torchmlip.models.contract import Statistics
from torchmlip.models.options import ModelOptions


def own_core(options: ModelOptions, statistics: Statistics) -> AddedCore | None:
    if not statistics.keeps_own_core:
        return None
    return AddedCore(statistics.elements, options.cutoff, options.core_order, {}, False, None)


def short_range(options: ModelOptions, statistics: Statistics) -> Handover | AddedCore | None:
    if not options.zbl:
        return None
    elements, cutoff = statistics.elements, options.cutoff
    if statistics.density_onset is not None:
        return Handover(
            elements, cutoff, options.reach, statistics.contact_onsets, statistics.density_onset
        )
    floors, limit, wall = statistics.contact_floors, statistics.crowding_limit, None
    if limit:
        wall = DensityBarrier(
            contact_density(elements, floors, cutoff), limit, statistics.wall_height
        )
    return AddedCore(elements, cutoff, options.core_order, floors, options.takes_any_lengths, wall)
