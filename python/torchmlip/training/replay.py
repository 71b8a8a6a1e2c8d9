"""Frames that are mixed into a fine-tuning, so that the model keeps what it knew."""

import hashlib
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

from torchmlip.data.block import Block
from torchmlip.data.frames import Frame, Labels
from torchmlip.data.metrics import Errors, paired_values
from torchmlip.data.options import ReadOptions
from torchmlip.data.progress import showing
from torchmlip.data.reading import FrameReader, keep_targets_
from torchmlip.data.store import StoredFrames, store
from torchmlip.deployment.trained import TrainedModel
from torchmlip.errors import MLIPError
from torchmlip.models.potential import Potential
from torchmlip.training.fine_tuning import energy_offsets, in_batches
from torchmlip.training.intake import add_to_digest, require_allowed_cells
from torchmlip.training.predictions import predict
from torchmlip.training.settings import TrainingConfig

logger = logging.getLogger(__name__)

HELD_SHARE, MOST_HELD = 0.1, 100
MOST_PROBED_FRAMES = 1000  # for their zero of energy


@dataclass(frozen=True)
class Replay:
    """Its energies have the zero of the fine-tuned model."""

    train: StoredFrames
    held: StoredFrames  # only to say how much was forgotten
    errors_before: dict[str, float]  # of the start, on those
    elements: set[str]
    digest: str

    def note(self, errors: Mapping[str, float]) -> str:
        quantities = {"force_mae": ("force", "Å"), "energy_per_atom_mae": ("energy", "atom")}
        changes = [
            f"the {name} MAE went from {1e3 * self.errors_before[key]:.1f} to "
            f"{1e3 * errors[key]:.1f} meV/{unit}"
            for key, (name, unit) in quantities.items()
            if key in errors
        ]
        held = f"On {len(self.held)} frames of training.replay that were held back"
        return f"{held}, {', and '.join(changes)}." if changes else ""


def read_replay(
    settings: TrainingConfig, start: TrainedModel, shifts: Mapping[str, float]
) -> Replay:
    """`shifts` take each element from the start's zero of energy to that of the new frames."""
    digest, present = hashlib.sha256(), set[int]()

    def noted(block: Block) -> Block:
        add_to_digest(digest, block)
        present.update(block.numbers.tolist())
        return block

    given = store(map(noted, usable_blocks(settings, start)))
    # With its tables and in its dtype, as the training computes it.
    potential = start.potential().requires_grad_(False).train()
    potential.set_precision_(settings.dtype)
    own_zeros = energy_offsets(potential, given, len(start.statistics.elements), MOST_PROBED_FRAMES)
    if own_zeros:
        element, offset = max(own_zeros.items(), key=lambda item: abs(item[1]))
        logger.info(
            "The replayed frames keep their own zero of energy, which lies up to "
            f"{abs(offset):.3f} eV ({element}) from the starting model's"
        )
    frames = store(labelled_blocks(given, potential, own_zeros, shifts))
    order = np.random.default_rng(settings.seed).permutation(len(frames))
    count = min(int(HELD_SHARE * len(frames)), MOST_HELD)
    held, errors = frames.subset(np.sort(order[:count])), Errors()
    for frame, predicted in predictions(potential, list(held)):
        assert predicted.energy is not None
        shift = sum(shifts.get(name, 0.0) for name in frame.atoms.symbols)
        errors.add(paired_values(frame, predicted._replace(energy=predicted.energy + shift)))
    logger.info(f"{len(frames) - count} frames to replay, and {count} to measure what is forgotten")
    elements = {chemical_symbols[number] for number in present}
    return Replay(
        frames.subset(order[count:]), held, errors.metrics(), elements, digest.hexdigest()
    )


def usable_blocks(settings: TrainingConfig, start: TrainedModel) -> Iterator[Block]:
    """The keys and units of `data` are those of the new frames, so they do not apply here."""
    assert settings.replay is not None
    known = [atomic_numbers[name] for name in start.statistics.elements]
    foreign, left_out, kept = set[int](), 0, 0
    for block in FrameReader(settings.replay, ReadOptions()).blocks():
        require_allowed_cells(block, start.options)
        keep_targets_(block, ReadOptions())
        block.drop_labels_((block.weights == 0) | (settings.replay_labels == "start"))
        is_foreign = ~np.isin(block.numbers, known)
        foreign.update(block.numbers[is_foreign].tolist())
        is_known = block.total(is_foreign.astype(int)) == 0
        left_out, kept = left_out + int((~is_known).sum()), kept + int(is_known.sum())
        if is_known.any():
            yield block.select(is_known)
    names = ", ".join(chemical_symbols[number] for number in sorted(foreign))
    if not kept:
        raise MLIPError(
            f"Every frame of training.replay has an element that the starting model does not know "
            f"({names}). Give frames of its elements, or import it without --elements."
        )
    if left_out:
        logger.warning(
            f"{left_out} frame(s) of training.replay are left out: the starting model does not "
            f"know {names}."
        )


def predictions(potential: Potential, frames: list[Frame]) -> Iterator[tuple[Frame, Labels]]:
    for some, batch in in_batches(potential, frames):
        energies, forces, stresses = predict(potential, batch, True, False)
        for index, own in enumerate(forces.split(batch.sizes.tolist())):
            has_stress = stresses is not None and batch.volumes[index] > 0
            stress = stresses[index].numpy() if stresses is not None and has_stress else None
            yield some[index], Labels(float(energies[index]), own.numpy(), stress)


def labelled_blocks(
    frames: StoredFrames,
    potential: Potential,
    own_zeros: Mapping[str, float],
    shifts: Mapping[str, float],
) -> Iterator[Block]:
    """The start labels the frames that have no label at all."""
    to_start, to_new = (
        np.array([table.get(name, 0.0) for name in chemical_symbols])
        for table in (own_zeros, shifts)
    )
    done, count = 0, 0
    with showing("Labelled") as show:
        for block in frames.blocks():
            block.energies -= block.total(to_start[block.numbers])
            bare = np.flatnonzero(~block.has_labels().any(1))
            found = predictions(potential, [block.frame(index) for index in bare])
            for index, (_, (energy, forces, stress)) in zip(bare, found, strict=True):
                block.energies[index], block.forces[block.owners == index] = energy, forces
                block.stresses[index] = np.nan if stress is None else stress
            block.energies += block.total(to_new[block.numbers])
            done, count = done + len(block), count + len(bare)
            show(done / len(frames), len(block))
            yield block
    if count:
        logger.info(
            f"The starting model labelled {count} of the {len(frames)} frames of training.replay"
        )
