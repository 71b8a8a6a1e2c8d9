"""What training says of its model at the end: the errors, the worst frames and quick checks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.units import GPa

from torchmlip.data.frames import Frame, Labels, volume_of
from torchmlip.data.metrics import Errors, Evaluation, paired_values
from torchmlip.data.store import StoredFrames
from torchmlip.deployment.model import Model, predict_frame
from torchmlip.fitness.scans import check_scans
from torchmlip.fitness.statics import check_options
from torchmlip.fitness.verdict import Verdict, as_line, is_fit
from torchmlip.training.stress_offset import StressOffset

# A frame's force error is wild above both factors: on the RMS force of the set, and on its own.
WILD_PER_SET, WILD_PER_FRAME = 5.0, 3.0
LEARNED, UNLEARNED = 0.25, 0.5  # force errors on the training frames, over their RMS force
LEAST_FORCE = 0.2  # eV/Å; relaxed frames set no scale
QUICK_SCALES = np.linspace(0.7, 1.6, 19)
MOST_SCANNED_ELEMENTS = 5
WORST_NAMED = 3


@dataclass(frozen=True)
class Assessment:
    sets: dict[str, Evaluation]
    verdicts: list[Verdict]
    notes: list[str]
    failure: str  # on a training frame; empty if there is none

    @property
    def conclusion(self) -> str:
        if not self.verdicts:
            return "The model is untrained or unfinished, and has not been checked."
        if is_fit(self.verdicts):
            return "No quick check failed. Run `mlip check` on the model to test it in dynamics."
        failed = ", ".join(verdict.name for verdict in self.verdicts if verdict.status == "fail")
        return f"This model is NOT FIT for dynamics. It fails these checks: {failed}."

    def as_text(self) -> str:
        errors = [(*x, name) for name, found in self.sets.items() for x in found.worst["force"]]
        worst = [
            f"  {1e3 * error:9.1f} meV/Å  {origin} ({name})"
            for error, origin, _, name in sorted(errors, reverse=True)[:WORST_NAMED]
        ]
        title = ["The frames with the largest force RMSE"] if worst else []
        checks = map(as_line, self.verdicts)
        return "\n".join([*title, *worst, *self.notes, *checks, self.conclusion])


def assess(
    model: Model,
    frames: Mapping[str, StoredFrames],
    force_rms: float,
    offset: StressOffset,
    structure: Atoms | None,
) -> Assessment:
    """`frames` are by set. Without a `structure` for the scans, nothing is checked."""
    sets: dict[str, Evaluation] = {}
    force_rms = max(force_rms, LEAST_FORCE)
    without_offset, wild, trained_errors = Errors(), {}, []
    trained_elements = set[str]()  # a fine-tuned model knows more
    for name, of_set in frames.items():
        for frame in of_set:
            predicted = predict_frame(model, frame)
            sets.setdefault(name, Evaluation()).add(frame, predicted)
            without_offset.add(paired_values(less_offset(frame, offset), predicted))
            trained_elements.update(frame.atoms.symbols)
            error, own = force_sizes(frame, predicted)
            if name == "train" and frame.labels.forces is not None:
                trained_errors.append(error)
            if name not in wild and error > max(WILD_PER_SET * force_rms, WILD_PER_FRAME * own):
                wild[name] = f"The force RMSE is {error:.3g} eV/Å on {frame.origin} ({name})."
    notes = [offset_note(offset, without_offset)] if offset.virial else []
    if structure is None:
        return Assessment(sets, [], notes, "")
    elements = [name for name in model.metadata["elements"] if name in trained_elements]
    scanned = sorted(elements, key=lambda name: -np.sum(structure.numbers == atomic_numbers[name]))
    if len(elements) > MOST_SCANNED_ELEMENTS:
        notes.append(f"Only dimers of {', '.join(scanned[:MOST_SCANNED_ELEMENTS])} are scanned.")
    verdicts = [
        check_frames(sets["train"], list(wild.values()), force_rms),
        check_options(model),
        *check_scans(model, structure, scanned[:MOST_SCANNED_ELEMENTS], QUICK_SCALES),
    ]
    # A run that has hardly begun is wrong everywhere. It is unfit, but nothing has broken.
    has_learned = trained_errors and np.median(trained_errors) < LEARNED * force_rms
    return Assessment(sets, verdicts, notes, wild.get("train", "") if has_learned else "")


def force_sizes(frame: Frame, predicted: Labels) -> tuple[float, float]:
    """The RMS of the force errors, and that of the labels."""
    labels, forces = paired_values(frame, predicted).get("force", np.zeros((2, 0)))
    error, own = (np.linalg.norm(x) / max(len(x), 1) ** 0.5 for x in (forces - labels, labels))
    return float(error), float(own)


def check_frames(train: Evaluation, wild: list[str], force_rms: float) -> Verdict:
    if wild:
        advice = "Train for longer, with a lower training.learning_rate or with the defaults."
        return Verdict("frames", "fail", " ".join([*wild, advice]))
    ratio = train.total.metrics().get("force_rmse", 0.0) / force_rms
    if ratio > UNLEARNED:
        found = f"The force RMSE of the training frames is {ratio:.0%} of their RMS force."
        return Verdict("frames", "fail", f"{found} Train for longer, or look for wrong labels.")
    return Verdict("frames", "pass", "No frame has a force error far larger than its forces.")


def less_offset(frame: Frame, offset: StressOffset) -> Frame:
    if frame.labels.stress is None or not (volume := volume_of(frame.atoms)):
        return frame
    stress = frame.labels.stress - offset.virial * len(frame.atoms) / volume * np.eye(3)
    return replace(frame, labels=frame.labels._replace(stress=stress))


def offset_note(offset: StressOffset, without_offset: Errors) -> str:
    side = "tension" if offset.stress > 0 else "pressure"
    return (
        f"The stress labels show {abs(offset.stress) / GPa:.2f} GPa more {side} than the energies "
        "do, as a Pulay stress would. The model's stress follows its energy, so the stress errors "
        "include this offset. Without it, the RMSE of all sets is "
        f"{without_offset.metrics()['stress_rmse'] / GPa:.3f} GPa."
    )
