"""A whole training job."""

import logging
import math
import os
import signal
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from time import monotonic, process_time
from typing import Any

import torch
from torch import Tensor

from torchmlip.data.in_memory import holds_frames
from torchmlip.data.metrics import Errors, paired_values
from torchmlip.deployment.build import export, with_ellipsoids
from torchmlip.deployment.model import load, predict_frame
from torchmlip.errors import MLIPError, explaining_shortages, require_argument
from torchmlip.files import PathLike
from torchmlip.fitness.verdict import is_fit
from torchmlip.machine import fit_threads
from torchmlip.ops.library import instruction_set
from torchmlip.training.assessment import assess
from torchmlip.training.config import Config, resolve_config
from torchmlip.training.dataset import load_dataset
from torchmlip.training.fine_tuning import read_start, starts_of
from torchmlip.training.folder import RunFolder, restore, trained_model
from torchmlip.training.given_frames import GivenFrames, with_saved_frames, without_frames
from torchmlip.training.memory import SMALLER_STEP
from torchmlip.training.ownership import drop_replaced, locked, set_aside
from torchmlip.training.processes import Processes, joined_processes
from torchmlip.training.progress import progress_display
from torchmlip.training.report import write_report
from torchmlip.training.settings import MEMBER_PREFIX
from torchmlip.training.trainer import MOST_VALIDATED_FRAMES, Divergence, Trainer
from torchmlip.training.yaml_files import read_config

logger = logging.getLogger(__name__)

SECONDS_PER_CHECKPOINT = 30
FEWEST_STEPS = 500  # of a run that the clock ends
MOST_REPORTED_TRAINING_FRAMES = 500


@dataclass(frozen=True)
class TrainingResult:
    """For a committee, all but `folder`, `finished` and `members` are of its first member."""

    folder: Path
    model: Path
    report: Path
    metrics: dict[str, dict[str, float]]  # of the model file, by set: train, valid, test, replay
    finished: bool  # False if a signal stopped the run early
    members: tuple["TrainingResult", ...] = ()
    fit: bool = False  # whether the model passed the quick checks
    assessment: str = ""  # those checks and the worst frames, as `mlip train` prints them


def train(
    config: PathLike | Mapping[str, Any] | Iterable[Any],
    *,
    resume: bool = False,
    overwrite: bool = False,
) -> TrainingResult:
    """Train a model, or a committee, and fill the run folder.

    Args:
        config: A YAML file, or its content as nested dictionaries. There, a list of ASE's `Atoms`
            or a data set of PyTorch Geometric may stand for the files of `data.train` and the like.
            Such frames alone are a whole job too.
        resume: Continue the run in the output folder.
        overwrite: Replace the run in the output folder.
    """
    if resume and overwrite:
        raise MLIPError("Choose either --resume or --overwrite.")
    if isinstance(config, str | os.PathLike):
        config = read_config(config)
    elif not isinstance(config, Mapping):
        is_frames = holds_frames(config)
        require_argument("config", config, is_frames, "a YAML file or a dictionary, or frames")
        config = {"data": {"train": config}}
    values, frames = without_frames(config)
    fit_threads()
    with explaining_shortages(SMALLER_STEP):
        resolved = resolve_config(values)
        with joined_processes(resolved.training.device) as processes:
            lock = locked(resolved.output) if processes.is_first else nullcontext()
            with lock:
                return train_members(resolved, frames, processes, resume, overwrite)


def train_members(
    config: Config, frames: GivenFrames, processes: Processes, resume: bool, overwrite: bool
) -> TrainingResult:
    folder = RunFolder(config.output)
    if resume:
        folder.require_resumable()
    elif not overwrite:
        folder.require_unused()
    members = members_of(config := with_saved_frames(config, frames))
    if resume and not RunFolder(members[0].output).checkpoint.exists():
        raise MLIPError(
            f"Cannot resume: {folder.path} was trained with another training.committee."
        )
    results: list[TrainingResult] = []
    for member in members:
        trainer = prepare(member, processes, resume)
        processes.wait_for_all()  # none may find the folder used by another
        if processes.is_first and not results:
            claim(folder, config, trainer, resume)
        results.append(run(trainer))
        if not results[-1].finished:
            break
    if (finished := results[-1].finished) and processes.is_first:
        drop_replaced(folder, [member.output for member in members])
    if len(members) == 1:
        return results[0]
    return replace(results[0], folder=folder.path, finished=finished, members=tuple(results))


def members_of(config: Config) -> list[Config]:
    """Each is the run that its seed would give alone."""
    count, seed = config.training.committee, config.training.seed
    if count == 1:
        return [config]
    members = [
        replace(
            config.with_training(committee=1, seed=seed + index),
            output=config.output / f"{MEMBER_PREFIX}{index + 1}",
        )
        for index in range(count)
    ]
    if config.start is None:
        return members
    if len(set(starts := starts_of(config.training))) == 1:
        logger.warning(
            "All members start from one model, so their spread will understate the error several "
            "times over. To avoid that, start from the run folder of a committee."
        )
        return members
    options = config.model.model_dump()
    return [
        replace(
            member.with_training(start_from=source),
            start=read_start(source, options, config.training.safeguard),
        )
        for member, source in zip(members, starts, strict=True)
    ]


def prepare(config: Config, processes: Processes, resume: bool) -> Trainer:
    folder, checkpoint = RunFolder(config.output), None
    if resume and folder.checkpoint.exists():
        checkpoint, config = folder.matching_checkpoint(config)
    trainer = Trainer(config, load_dataset(config), processes)
    if checkpoint is not None:
        restore(trainer, checkpoint)
    settings = trainer.settings
    if not len(trainer.dataset.valid) and (settings.patience or settings.schedule == "plateau"):
        raise MLIPError("training.patience and plateaus need validation frames. Set data.valid.")
    if trainer.batch_size < processes.size:
        logger.warning(
            "A batch has fewer frames than there are processes. Raise training.batch_size."
        )
    logger.info(
        f"Training {config.model.architecture} ({trainer.potential.parameter_count():,} "
        f"parameters) for {', '.join(trainer.dataset.statistics.elements)} into {folder.path}: "
        f"batches of {trainer.batch_size}, {settings.dtype}, {processes.device}, "
        f"{processes.size} process(es) of {torch.get_num_threads()} thread(s), {instruction_set()}"
    )
    return trainer


def claim(folder: RunFolder, config: Config, trainer: Trainer, resume: bool) -> None:
    """An earlier run makes way only now that the new one is known to start."""
    if not resume:
        set_aside(folder)
    RunFolder(trainer.config.output).save(trainer)
    if config.training.committee > 1:
        folder.write_config(config)


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into a flag, so that the current step and the export can finish."""
    requested = threading.Event()
    can_listen = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if can_listen else ()
    before = {number: signal.signal(number, lambda *_: requested.set()) for number in numbers}
    try:
        yield requested
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run(trainer: Trainer) -> TrainingResult:
    folder = RunFolder(trainer.config.output)
    with stop_requests() as stop:
        try:
            run_steps(trainer, folder, stop)
        except Divergence as error:
            if not trainer.has_best_weights:
                if trainer.processes.is_first:
                    folder.save(trainer, trained_model(trainer, trainer.best_weights))
                raise MLIPError(
                    f"{error} It had learned nothing yet, so it has no model."
                ) from None
            finish(trainer, folder, trainer.best_weights)
            raise MLIPError(f"{error} The best model so far is in {folder.model}.") from None
        return finish(trainer, folder, trainer.weights_if_stopped())


def run_steps(trainer: Trainer, folder: RunFolder, stop: threading.Event) -> None:
    processes, clock = trainer.processes, trainer.schedule.clock
    started, saved_at, is_stopped = monotonic() - clock.seconds, clock.seconds, False
    first_second, computed = clock.seconds, process_time()
    with progress_display(trainer) as show_progress:
        while not trainer.is_done and not is_stopped:
            trainer.train_step()
            # All follow the first one's clock, and stop if any was asked to.
            state = [(monotonic() - started) * processes.is_first, float(stop.is_set())]
            clock.seconds, is_stopped = processes.total(torch.tensor(state).double()).tolist()
            if trainer.is_due_for_validation:
                trainer.validate()
            if processes.is_first and clock.seconds - saved_at > SECONDS_PER_CHECKPOINT:
                saved_at = clock.seconds
                try:
                    folder.save(trainer)
                except MLIPError as error:  # the disk may have room again at the end
                    logger.warning(f"{error} The training goes on without this checkpoint.")
            show_progress()
    if trainer.is_done and trainer.schedule.progress < 1:
        logger.info(f"Stopping: no better validation loss in {trainer.settings.patience} epoch(s)")
    share = (process_time() - computed) / max(clock.seconds - first_second, 1e-9)
    warn_of_few_steps(trainer, share)


def warn_of_few_steps(trainer: Trainer, share_of_core: float) -> None:
    schedule, settings = trainer.schedule, trainer.settings
    is_out_of_time = schedule.progress >= 1 and schedule.epoch < (settings.epochs or math.inf)
    if not is_out_of_time or settings.epochs == 0 or schedule.clock.step >= FEWEST_STEPS:
        return
    is_starved = trainer.processes.device == "cpu" and share_of_core < 0.75
    logger.warning(
        f"The {settings.max_minutes:g} minute(s) allowed only {schedule.clock.step} steps "
        f"({schedule.epoch:.2g} epochs), too few for a good model. "
        + f"Other work left this process {share_of_core:.0%} of a core. " * is_starved
        + "Raise training.max_minutes, and continue with --resume."
    )


def finish(trainer: Trainer, folder: RunFolder, weights: dict[str, Tensor]) -> TrainingResult:
    """Save, export, and assess the exported file itself."""
    result = TrainingResult(folder.path, folder.model, folder.report, {}, trainer.is_done)
    if not trainer.processes.is_first:
        trainer.processes.wait_for_all()
        return result
    is_trained = trainer.is_done and trainer.schedule.clock.step > 0
    if is_trained:
        weights = trainer.with_fitted_readout(weights)
    trained, dataset = trained_model(trainer, weights), trainer.dataset
    folder.save(trainer, trained)
    if is_trained:
        replayed = [] if dataset.replay is None else [dataset.replay.train]
        folder.save(trainer, trained := with_ellipsoids(trained, [dataset.train, *replayed]))
    export(trained, folder.model, trained.dtype, trained.statistics.elements)
    model = load(folder.model, trainer.processes.device)
    # After a signal, time is short.
    most = len(dataset.valid) + len(dataset.test) + 1 if trainer.is_done else MOST_VALIDATED_FRAMES
    frames = {
        "train": dataset.train.spread(MOST_REPORTED_TRAINING_FRAMES),
        "valid": dataset.valid.spread(most),
        "test": dataset.test.spread(most),
    }
    structure = dataset.structure if is_trained else None
    found = assess(model, frames, dataset.force_rms, trainer.stress_offset, structure)
    metrics = {name: evaluation.total.metrics() for name, evaluation in found.sets.items()}
    if dataset.replay is not None and len(dataset.replay.held):
        errors = Errors()
        for frame in dataset.replay.held:
            errors.add(paired_values(frame, predict_frame(model, frame)))
        metrics["replay"] = errors.metrics()
        found.notes.extend(filter(None, [dataset.replay.note(metrics["replay"])]))
    write_report(
        folder.report, str(folder.model), model.metadata, found.sets, trainer.history, found
    )
    trainer.processes.wait_for_all()
    if found.failure:
        raise MLIPError(
            f"The model fails on its own training frames. {found.failure} Train again with a lower "
            f"training.learning_rate or with the defaults. The report is {folder.report}."
        )
    fit = bool(found.verdicts) and is_fit(found.verdicts)
    return replace(result, metrics=metrics, fit=fit, assessment=found.as_text())
