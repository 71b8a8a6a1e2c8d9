"""A whole training job."""

import logging
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

from torchmlip.data.metrics import error_metrics
from torchmlip.deployment.build import export
from torchmlip.deployment.model import load, predict_frames
from torchmlip.errors import MLIPError
from torchmlip.files import PathLike
from torchmlip.ops.library import instruction_set
from torchmlip.training.config import read_config, resolve_config
from torchmlip.training.dataset import load_dataset
from torchmlip.training.folder import RunFolder
from torchmlip.training.progress import progress_display
from torchmlip.training.report import write_report
from torchmlip.training.trainer import Divergence, Trainer

logger = logging.getLogger(__name__)

SECONDS_PER_CHECKPOINT = 30
MOST_REPORTED_TRAINING_FRAMES = 500


class TrainingResult(NamedTuple):
    folder: Path
    model: Path
    report: Path
    metrics: dict[str, dict[str, float]]  # of the model file, on "train", "valid" and "test"
    finished: bool  # False if a signal stopped the run early


def train(
    config: PathLike | Mapping[str, Any], *, resume: bool = False, overwrite: bool = False
) -> TrainingResult:
    """Train a model and fill the run folder.

    Args:
        config: A YAML file, or its content as nested dictionaries.
        resume: Continue the run in the output folder.
        overwrite: Replace the run in the output folder.
    """
    if resume and overwrite:
        raise MLIPError("Choose either --resume or --overwrite.")
    resolved = resolve_config(config if isinstance(config, Mapping) else read_config(config))
    folder = RunFolder(resolved)
    checkpoint = folder.resumable_state() if resume else None
    if not resume and not overwrite:
        folder.require_unused()

    trainer = Trainer(resolved, load_dataset(resolved))
    if checkpoint is not None:
        if checkpoint["description"]["provenance"]["data_digest"] != trainer.dataset.digest:
            raise MLIPError("Cannot resume: the training frames have changed. Start a new run.")
        trainer.load_state_dict(checkpoint["trainer"])
    logger.info(
        f"Training {resolved.model.architecture} ({trainer.potential.parameter_count():,} "
        f"parameters) in {resolved.training.dtype} on {trainer.device}; "
        f"instruction set {instruction_set()}"
    )
    folder.save(trainer)  # a folder that cannot be written fails now, not after the training
    for stale in (folder.model, folder.report):
        stale.unlink(missing_ok=True)
    try:
        run_steps(trainer, folder)
    except Divergence as error:
        finish(trainer, folder)
        raise MLIPError(f"{error} The best model so far is in {folder.model}.") from None
    return finish(trainer, folder)


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into a flag, so that the current step can finish."""
    requested = threading.Event()
    can_listen = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if can_listen else ()
    before = {number: signal.signal(number, lambda *_: requested.set()) for number in numbers}
    try:
        yield requested
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run_steps(trainer: Trainer, folder: RunFolder) -> None:
    started, saved_at = monotonic() - trainer.seconds, trainer.seconds
    with stop_requests() as stop, progress_display(trainer) as show_progress:
        while trainer.progress < 1 and not stop.is_set():
            trainer.train_step()
            trainer.seconds = monotonic() - started
            if trainer.step % trainer.steps_per_epoch == 0:
                trainer.validate()
            if trainer.seconds - saved_at > SECONDS_PER_CHECKPOINT:
                folder.save(trainer)
                saved_at = trainer.seconds
            show_progress()
    if trainer.recent_losses:  # it ended within an epoch
        trainer.validate()


def finish(trainer: Trainer, folder: RunFolder) -> TrainingResult:
    """Save, export, and report the errors of the exported file itself."""
    folder.save(trainer)
    trained = folder.trained_model(trainer)
    export(trained, folder.model, trained.dtype, trained.statistics.elements)
    model, dataset = load(folder.model), trainer.dataset
    stride = -(-len(dataset.train) // MOST_REPORTED_TRAINING_FRAMES)
    evaluated = {}
    for name, samples in (
        ("train", dataset.train[::stride]),
        ("valid", dataset.valid),
        ("test", dataset.test),
    ):
        if frames := [sample.frame for sample in samples]:
            evaluated[name] = (frames, predict_frames(model, frames))
    write_report(folder.report, str(folder.model), model.metadata, evaluated, trainer.history)
    metrics = {name: error_metrics(*pair) for name, pair in evaluated.items()}
    return TrainingResult(folder.path, folder.model, folder.report, metrics, trainer.progress >= 1)
