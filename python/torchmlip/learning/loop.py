"""`mlip learn`: explore, select, label, train, again.

Each part writes its files and then the journal, and can be repeated. So a kill costs one part at
most, and no label.
"""

import logging
import shutil
from collections.abc import Mapping
from contextlib import ExitStack
from time import monotonic
from typing import Any

import numpy as np
from ase import Atoms

from torchmlip.data.frames import Frame, naming
from torchmlip.data.metrics import Errors, paired_values
from torchmlip.data.options import ReadOptions
from torchmlip.deployment.model import Model, load, predict_frame
from torchmlip.errors import MLIPError
from torchmlip.files import replacing
from torchmlip.fitness.check import check_fitness, enlarged
from torchmlip.fitness.verdict import is_fit
from torchmlip.learning.budget import FINAL_SHARE, Budget
from torchmlip.learning.calculation import Labeller
from torchmlip.learning.executors import opened_executor
from torchmlip.learning.exploration import Exploration, Walker
from torchmlip.learning.faults import local_densities
from torchmlip.learning.folder import LearnFolder
from torchmlip.learning.journal import Journal, Round
from torchmlip.learning.label_file import opened_labels
from torchmlip.learning.labelling import Labelling
from torchmlip.learning.report import round_line, write_report
from torchmlip.learning.retraining import retrain
from torchmlip.learning.seeds import lone_atoms, seed_frames
from torchmlip.learning.settings import LearnConfig, resolve_learn_config
from torchmlip.learning.structures import (
    ELECTRONIC_STATE,
    files_of,
    read_structures,
    structure_id,
    write_structures,
)
from torchmlip.training.ownership import locked

logger = logging.getLogger(__name__)

KEPT_COLUMNS = ("numbers", "positions", "masses", "initial_magmoms", "initial_charges", "tags")
FEWEST_CHECK_SECONDS = 120.0  # that it may take; it ends sooner if it can


def learn(values: Mapping[str, Any], resume: bool) -> tuple[LearnFolder, Journal]:
    began, config = monotonic(), resolve_learn_config(values)
    settings, folder = config.learn, LearnFolder(config.output)
    starts, labeller = read_starts(config), Labeller.named(settings.calculator)
    files_of(settings.frames or ())  # a wrong path must not wait for the first labels
    with locked(folder.path), ExitStack() as stack:
        if not folder.journal.exists() or (folder.has_labels and not resume):
            folder.require_unused()
            Journal(config=config.as_dict()).write(folder.journal)
            if resume:
                logger.warning(f"There is nothing to resume in {folder.path}, so a new run begins.")
        # Another calculator is refused here, before the configuration is recorded.
        labels = stack.enter_context(opened_labels(folder.frames, labeller.identity))
        journal = folder.open_journal(config)
        at_once = settings.workers or (settings.max_labels if settings.executor else 1)
        log = labels.folder / "output.log"
        try:
            with opened_executor(settings.executor, at_once, log) as executor:
                labelling = Labelling(labeller, labels, executor, at_once)
                Loop(config, folder, journal, starts, labelling, began).run()
        except KeyboardInterrupt:
            raise MLIPError(f"It was stopped. Continue with: {folder.resume_command}") from None
    return folder, journal


def read_starts(config: LearnConfig) -> list[Atoms]:
    starts = []
    for frame in read_structures(files_of(config.learn.structures), ReadOptions()):
        atoms = frame.atoms
        atoms.info = {key: atoms.info[key] for key in ELECTRONIC_STATE if key in atoms.info}
        atoms.arrays = {key: atoms.arrays[key] for key in KEPT_COLUMNS if key in atoms.arrays}
        with naming(frame):
            if not local_densities(atoms, config.first.model.cutoff).any():
                raise MLIPError(
                    "No two atoms are within the cutoff. Give a molecule, crystal or liquid."
                )
        starts.append(enlarged(atoms, config.learn.min_atoms))
    return starts


class Loop:
    def __init__(
        self,
        config: LearnConfig,
        folder: LearnFolder,
        journal: Journal,
        starts: list[Atoms],
        labelling: Labelling,
        began: float,
    ) -> None:
        self.config, self.folder, self.journal = config, folder, journal
        self.settings, self.starts, self.labelling = config.learn, starts, labelling
        self.origin = began - journal.seconds  # of the clock

    @property
    def budget(self) -> Budget:
        self.journal.seconds = monotonic() - self.origin
        return Budget(self.settings, self.journal)

    def save(self) -> None:
        self.budget.journal.write(self.folder.journal)

    def generator(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self.config.first.training.seed, number])

    def model_of(self, number: int) -> Model:
        return load(self.folder.of_round(number) / "model.pt", self.config.first.training.device)

    def run(self) -> None:
        journal = self.journal
        if journal.rounds and journal.rounds[-1].stage == "trained" and not journal.ending:
            if self.budget.labels_left <= 0 or self.budget.seconds_for_rounds <= 0:
                journal.ending = self.budget.ending()
        while not (journal.ending and journal.rounds[-1].stage == "trained"):
            if not journal.rounds:
                journal.rounds.append(self.seed())
            elif journal.rounds[-1].stage == "trained":
                journal.rounds.append(self.explore(len(journal.rounds)))
            elif journal.rounds[-1].stage == "picked":
                self.label(journal.rounds[-1])
            else:
                self.train(journal.rounds[-1])
            self.save()
        if journal.fit is None:
            self.check()
            self.save()

    def seed(self) -> Round:
        lone = lone_atoms(self.starts, self.config.first.model.reach) * self.settings.lone_atoms
        count = self.budget.seed_count(len(self.starts), len(lone))
        if count + len(lone) >= self.settings.max_labels:
            raise MLIPError(
                f"The {len(lone)} lone atoms take nearly all of learn.max_labels. Raise it, "
                "or set learn.lone_atoms=false."
            )
        frames = seed_frames(self.starts, count, self.generator(0))
        # One is ahead of the lone atoms, so that even the shortest budget has a frame to train on.
        write_structures(self.folder.picked(0), [frames[0], *lone, *frames[1:]])
        return Round(number=0, picked=count + len(lone))

    def explore(self, number: int) -> Round:
        plan, earlier = self.budget.plan(), []
        if (ends := self.folder.ends(number - 1)).exists() and ends.stat().st_size:
            frames = read_structures([ends], ReadOptions())
            earlier = [Walker(x.atoms, int(x.atoms.info.pop("start"))) for x in frames]
            earlier = [x for x in earlier if self.is_from_start(x)]  # the starts may have changed
        model, generator = self.model_of(number - 1), self.generator(number)
        exploration = Exploration(model, self.settings, self.starts, earlier, generator)
        exploration.run(plan.exploring_seconds)
        picked = [x.key.copy() for x in exploration.candidates.pick(plan.labels)]
        for atoms in picked:
            atoms.info["round"] = number
        for atoms, start in exploration.ends:
            atoms.info["start"] = start
        write_structures(self.folder.picked(number), picked)
        write_structures(self.folder.ends(number), (x.atoms for x in exploration.ends))
        return Round(
            number=number,
            is_last=plan.is_last,
            excursions=exploration.excursions,
            picked=len(picked),
            training_seconds=plan.training_seconds,
        )

    def is_from_start(self, walker: Walker) -> bool:
        starts = self.starts[walker.start :][:1]
        return any(np.array_equal(start.numbers, walker.atoms.numbers) for start in starts)

    def label(self, current: Round) -> None:
        files = [self.folder.picked(current.number)] * bool(current.picked)
        frames, began = list(read_structures(files, ReadOptions())), monotonic()
        deadline = self.origin + (1 - FINAL_SHARE / 2) * 60 * self.settings.max_minutes
        tally = self.labelling.run(frames, deadline=deadline)
        if attempts := tally.computed + len(tally.failed):
            current.seconds_per_label = (monotonic() - began) / attempts
        names = {structure_id(frame.atoms) for frame in frames}
        current.labelled = len(names & self.labelling.labels.known)
        current.failed = len(tally.failed) + tally.failed_before
        if current.number > 0:
            labelled = self.labelling.labels.frames(names)
            current.errors = errors_on(labelled, self.model_of(current.number - 1))
        current.stage, budget = "labelled", self.budget
        self.journal.ending = budget.ending()
        if self.journal.ending:
            current.training_seconds = budget.final_training_seconds()
        elif current.number == 0:
            current.training_seconds = budget.plan().training_seconds
        logger.info(round_line(current, self.journal))

    def train(self, current: Round) -> None:
        size = self.folder.frames.stat().st_size
        resume, current.trained_bytes = current.trained_bytes == size, size
        self.save()
        is_final = self.journal.ending is not None
        if is_final:
            minutes = self.config.budget["max_minutes"] or current.training_seconds / 60
            logger.info(f"The last training takes up to {minutes:.1f} min")
        current.overhead_seconds = retrain(self.config, self.folder, current, is_final, resume)
        with replacing(self.folder.model) as temporary:
            shutil.copyfile(self.folder.of_round(current.number) / "model.pt", temporary)
        current.stage = "trained"
        write_report(self.folder.report, self.budget.journal, [])

    def check(self) -> None:
        logger.info("Checking the model")
        model, (cool, hot) = self.model_of(len(self.journal.rounds) - 1), self.settings.temperatures
        seconds = max(self.budget.seconds_left, FEWEST_CHECK_SECONDS)
        pressure = None if self.settings.pressures is None else self.settings.pressures[0]
        arguments = cool, hot, self.settings.timestep, seconds, pressure
        verdicts = list(check_fitness(model, self.starts[0], *arguments))
        self.journal.checks = [verdict.as_dict() for verdict in verdicts]
        self.journal.fit = is_fit(verdicts)
        write_report(self.folder.report, self.budget.journal, verdicts)


def errors_on(frames: list[Frame], model: Model) -> dict[str, float]:
    errors, worst = Errors(), 0.0
    for frame in frames:
        errors.add(paired_values(frame, predicted := predict_frame(model, frame)))
        differences = np.subtract(predicted.forces, frame.labels.forces)  # type: ignore[arg-type]
        worst = max(worst, float(np.linalg.norm(differences, axis=1).max()))
    return errors.metrics() | {"force_max": worst} if frames else {}
