"""Each step's batch: a function of the seed and the step alone, so a resumed run sees the same."""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchmlip.data.batches import Batch
from torchmlip.data.frames import Frame
from torchmlip.ops.transfer import sent_to
from torchmlip.training.config import Config
from torchmlip.training.dataset import Dataset, TrainingBatches
from torchmlip.training.processes import Processes
from torchmlip.training.sampling import epoch_order, visits_by_force
from torchmlip.training.synthetic import Bounds, SyntheticFrames, is_due, joined


class Portion(NamedTuple):
    has_own: bool  # if not, the batch is another's: each process must join the backward pass
    batch: Batch
    bounds: Bounds | None


class Feed:
    """For a GPU, a thread makes the next batch during the current step. A CPU has no spare core."""

    def __init__(
        self,
        config: Config,
        dataset: Dataset,
        synthetic: SyntheticFrames | None,
        processes: Processes,
    ) -> None:
        settings = config.training
        assert settings.batch_size is not None
        self.size, self.seed = settings.batch_size, settings.seed
        self.dataset, self.synthetic, self.processes = dataset, synthetic, processes
        self.steps_per_epoch = math.ceil(len(dataset.train) / self.size)
        self.batches = TrainingBatches(dataset)
        self.visits = visits_by_force(dataset.force_sizes) if settings.favour_hot_frames else None
        self._order: tuple[int, np.ndarray] = (-1, np.zeros(0))
        self._worker = None if processes.device == "cpu" else ThreadPoolExecutor(1)
        self._ahead: dict[int, Future[Portion]] = {}

    def indices(self, step: int) -> np.ndarray:
        epoch, batch = divmod(step, self.steps_per_epoch)
        if self._order[0] != epoch:
            frames = len(self.dataset.train)
            self._order = (epoch, epoch_order(frames, self.visits, self.seed, epoch))
        return self._order[1][batch * self.size : (batch + 1) * self.size]

    def frames(self, step: int) -> list[Frame]:
        return list(self.dataset.train.subset(self.indices(step)))

    def on_host(self, step: int) -> Portion:
        indices, drawn = self.indices(step), []
        own = indices[self.processes.rank :: self.processes.size]
        if self.synthetic is not None and is_due(step):  # in every process alike
            drawn = self.synthetic.draw(step, self.size * self.dataset.atoms_per_frame)
        batch = self.batches.batch(own if len(own) else indices[:1], [x.sample for x in drawn])
        return Portion(len(own) > 0, batch, joined(drawn) if drawn else None)

    def portion(self, step: int) -> Portion:
        if self._worker is None:
            return self.on_host(step)
        made = self._ahead.get(step) or self._worker.submit(self.on_host, step)
        self._ahead = {step + 1: self._worker.submit(self.on_host, step + 1)}
        has_own, batch, bounds = made.result()
        device = self.processes.device
        bounds = bounds and Bounds(*(sent_to(device, column) for column in bounds))
        return Portion(has_own, batch.on(device), bounds)


def replay_feed(config: Config, dataset: Dataset, processes: Processes) -> Feed | None:
    if dataset.replay is None:
        return None
    settings, frames = config.training, dataset.replay.train
    atoms = settings.replay_share * (settings.batch_size or 1) * dataset.atoms_per_frame
    size = max(processes.size, round(atoms / frames.sizes.mean()))
    config = config.with_training(batch_size=size, favour_hot_frames=False)
    return Feed(config, replace(dataset, train=frames), None, processes)
