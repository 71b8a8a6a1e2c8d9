"""The state of a training run, and what one step and one validation do to it."""

import copy
import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmlip.data.frames import Labels
from torchmlip.errors import MLIPError
from torchmlip.models.potential import Potential, random_potential
from torchmlip.training.config import Config
from torchmlip.training.dataset import Dataset
from torchmlip.training.feed import Feed, replay_feed
from torchmlip.training.least_squares import fit_readout_
from torchmlip.training.loss import LABELS, TERMS, ErrorSums, loss_weights
from torchmlip.training.memory import require_room
from torchmlip.training.predictions import predict
from torchmlip.training.processes import Processes
from torchmlip.training.recipes import default_batch_size
from torchmlip.training.schedule import Clock, Schedule
from torchmlip.training.soap import SOAP
from torchmlip.training.statistics import calibrate_, calibration_frames
from torchmlip.training.stress_offset import StressOffset, estimate_offset
from torchmlip.training.synthetic import SyntheticFrames

MOST_STEPS_PER_VALIDATION = 2000
MOST_VALIDATED_FRAMES = 1000
EXPLODED = 1000  # times the lowest loss
OFFSET_TIMES = (0.1, 0.2, 0.35, 0.5, 0.7)  # shares of the budget at which it is estimated
OFFSET_ATOMS = 10_000
READOUT_BATCH_ATOMS = 4000  # the readout's fit gets the synthetic frames of such a batch

HISTORY_COLUMNS = [
    "epoch",
    "step",
    "seconds",
    "learning_rate",
    "train_loss",
    "valid_loss",
    *(f"valid_{name}_rmse" for name in LABELS),
]


class Divergence(MLIPError):
    pass


class Trainer:
    """All processes hold the same state, and each computes its share of every batch.

    Attributes:
        config: With the batch size filled in.
        best_weights: The averaged weights with the lowest validation loss so far.
        fork: The state up to which a run of more epochs would have been the same.
    """

    def __init__(
        self, config: Config, dataset: Dataset, processes: Processes | None = None
    ) -> None:
        self.processes = processes = processes or Processes()
        # A step with replay gets twice the usual atoms, which the two kinds of frames share.
        load = 1.0 if dataset.replay is None else (1 + config.training.replay_share) / 2
        default = default_batch_size(
            len(dataset.train), load * dataset.atoms_per_frame, processes.size, processes.device
        )
        self.batch_size = config.training.batch_size or default
        self.config = config.with_training(batch_size=self.batch_size)
        self.settings = settings = self.config.training
        self.dataset = dataset
        self.synthetic: SyntheticFrames | None = None
        statistics = dataset.statistics
        # Their bounds count from the lone atoms. A start without them may know better than they do.
        knows_bounds = config.start is None or statistics.density_onset is not None
        if settings.synthetic_weight and statistics.anchored and knows_bounds:
            self.synthetic = SyntheticFrames(dataset, config.model, settings.seed)
        self.feed = Feed(self.config, dataset, self.synthetic, processes)
        self.replay_feed = replay_feed(self.config, dataset, processes)
        self.potential = self.initial_potential()
        self.average = copy.deepcopy(self.potential).requires_grad_(False)
        self.error_sums = processes.sharing_gradients(ErrorSums(self.potential, settings))
        self.parameters: list[Tensor] = list(self.potential.parameters())
        self.origins = [x.detach().clone() for x in self.parameters] if settings.start_pull else []
        self.decayed = self.parameters
        if settings.weight_decay_on == "paper":
            self.decayed = self.potential.network.decayed_weights()
        self.averaged_parameters: list[Tensor] = list(self.average.parameters())
        self.optimizer: torch.optim.Optimizer
        if settings.optimizer == "soap":
            self.optimizer = SOAP(self.parameters, settings.learning_rate)
        else:
            amsgrad = settings.optimizer == "amsgrad"
            self.optimizer = torch.optim.Adam(self.parameters, amsgrad=amsgrad, foreach=True)

        self.schedule = Schedule(settings, self.feed.steps_per_epoch)
        self.recent_losses: list[float] = []
        self.history: list[dict[str, float]] = []
        self.best_loss = math.inf
        self.best_weights = self.averaged_weights()
        self.stress_offset, self.offset_estimates = StressOffset(), 0
        self.fork: dict[str, Any] | None = None
        self.has_diverged = False

    def initial_potential(self) -> Potential:
        dataset, device = self.dataset, self.processes.device
        if dataset.start is not None:
            potential = dataset.start.potential()
        else:
            potential = random_potential(self.config.model, dataset.statistics, self.settings.seed)
        potential.set_precision_(self.settings.dtype)
        potential.to(device)
        if device == "cpu":
            frames_per_step = min(self.batch_size, len(dataset.train))
            require_room(potential, dataset, math.ceil(frames_per_step / self.processes.size))
        if dataset.start is None:
            frames = calibration_frames(dataset.train, dataset.atoms_per_frame, dataset.statistics)
            calibrate_(potential, frames)
        return potential

    @property
    def is_done(self) -> bool:
        validated = int(self.history[-1]["step"]) if self.history else 0
        return self.schedule.progress >= 1 or self.schedule.is_out_of_patience(validated)

    @property
    def is_due_for_validation(self) -> bool:
        within_epoch = self.schedule.clock.step % self.schedule.steps_per_epoch
        return within_epoch % MOST_STEPS_PER_VALIDATION == 0 or self.schedule.progress >= 1

    @property
    def has_best_weights(self) -> bool:
        """Until a validation has succeeded, `best_weights` are those of the start."""
        return self.schedule.clock.best_step > 0

    @property
    def weights_so_far(self) -> dict[str, Tensor]:
        return self.best_weights if self.has_best_weights else self.averaged_weights()

    def add_gradients(self, feed: Feed, weight: float, virial_offset: float = 0.0) -> Tensor:
        """Those of this step's batch of one feed. Returns its loss."""
        has_own, batch, bounds = feed.portion(self.schedule.clock.step)
        sums = self.error_sums(batch, True, virial_offset, bounds, feed is self.replay_feed) * int(
            has_own
        )
        totals = self.processes.total(sums)
        weights = weight * loss_weights(totals, self.settings, self.schedule.is_late)
        loss = self.processes.size * weights @ sums[0]  # DDP takes the mean
        loss.backward(inputs=self.parameters)
        return weights @ totals[0]

    def train_step(self) -> None:
        schedule, settings = self.schedule, self.settings
        if self.fork is None and settings.max_minutes is None and schedule.feels_budget:
            self.fork = copy.deepcopy(self.state_dict())
        due = sum(schedule.progress >= time for time in OFFSET_TIMES)
        if settings.stress_offset and due > self.offset_estimates:
            self.estimate_stress_offset()
            self.offset_estimates = due
        self.optimizer.zero_grad()
        own = total = self.add_gradients(self.feed, 1.0, self.stress_offset.virial)
        if self.replay_feed is not None:
            total = own + self.add_gradients(self.replay_feed, settings.replay_weight)
        gradients = [x.grad for x in self.parameters if x.grad is not None]
        norm = torch.linalg.vector_norm(torch.stack(torch._foreach_norm(gradients)))
        loss, *others = torch.stack([own, total, norm]).tolist()
        if not math.isfinite(sum(others)):
            self.has_diverged = True
            feeds = filter(None, [self.feed, self.replay_feed])
            frames = [frame for feed in feeds for frame in feed.frames(schedule.clock.step)]
            raise Divergence(
                f"The loss or its gradient is not finite at step {schedule.clock.step + 1}, on: "
                f"{'; '.join(frame.origin for frame in frames)}. Check those "
                "frames, or lower training.learning_rate."
            )
        if (shrinkage := (settings.gradient_clip or math.inf) / (others[1] + 1e-6)) < 1:
            torch._foreach_mul_(gradients, shrinkage)
        self.update_weights(schedule.learning_rate())
        self.recent_losses.append(loss)

    @torch.no_grad()
    def update_weights(self, rate: float) -> None:
        for group in self.optimizer.param_groups:
            group["lr"] = rate
        if self.settings.weight_decay:
            torch._foreach_mul_(self.decayed, 1 - rate * self.settings.weight_decay)
        if self.origins:
            pull = min(1.0, rate * self.settings.start_pull)
            torch._foreach_lerp_(self.parameters, self.origins, pull)
        self.optimizer.step()
        step = self.schedule.clock.step = self.schedule.clock.step + 1
        # Early on, the average must not cling to the random start.
        decay = min(self.settings.average_decay, step / (step + 9))
        torch._foreach_lerp_(self.averaged_parameters, self.parameters, 1 - decay)

    def estimate_stress_offset(self) -> None:
        frames = self.dataset.train.spread(
            max(30, int(OFFSET_ATOMS / self.dataset.atoms_per_frame))
        )
        results = []
        for frame in frames:
            if frame.labels.stress is not None and self.config.model.conservative:
                batch = self.dataset.batch([frame], self.processes.device)
                energies, _, stresses = predict(self.average, batch, True, False)
                assert stresses is not None
                results.append((frame, Labels(float(energies), None, stresses[0].cpu().numpy())))
        before, self.stress_offset = self.stress_offset, estimate_offset(results)
        if self.stress_offset != before:  # earlier validation losses were of other labels
            self.best_loss = math.inf

    def validation_errors(self) -> dict[str, float]:
        processes = self.processes
        frames = self.dataset.valid.spread(MOST_VALIDATED_FRAMES)
        if not len(frames):
            return {}
        own = frames.subset(slice(processes.rank, None, processes.size))
        size = 2 * math.ceil(self.batch_size / processes.size)  # no second derivatives, so more fit
        error_sums = ErrorSums(self.average, self.settings)
        sums = torch.zeros(3, len(TERMS), dtype=torch.float64, device=processes.device)
        for first in range(0, len(own), size):
            batch = self.dataset.batch(
                list(own.subset(slice(first, first + size))), processes.device
            )
            sums += error_sums(batch, False, self.stress_offset.virial)
        totals = processes.total(sums)
        # Always with the final weights, so that all rows can be compared.
        errors = {"valid_loss": float(loss_weights(totals, self.settings, late=True) @ totals[0])}
        for name, (_, squares, count) in zip(LABELS, totals.T.tolist(), strict=False):
            if count:
                errors[f"valid_{name}_rmse"] = math.sqrt(squares / count)
        return errors

    def validate(self) -> None:
        """Add a row to the history. Without validation frames, the latest weights count as best."""
        schedule = self.schedule
        row = {
            "epoch": round(schedule.epoch, 3),
            "step": schedule.clock.step,
            "seconds": round(schedule.clock.seconds, 2),
            "learning_rate": schedule.learning_rate(),
            "train_loss": float(np.mean(self.recent_losses)),
            **self.validation_errors(),
        }
        self.recent_losses = []
        self.history.append(row)
        if is_best := row.get("valid_loss", 0.0) <= self.best_loss:
            self.best_loss, self.best_weights = row.get("valid_loss", 0.0), self.averaged_weights()
        schedule.note_validation(is_best)
        if self.has_exploded():
            self.has_diverged = True
            raise Divergence(
                f"By step {schedule.clock.step}, the loss has grown to over {EXPLODED:,} times its "
                "lowest value. Train again with a lower training.learning_rate."
            )

    def has_exploded(self) -> bool:
        """A loss may stay finite for thousands of steps after the weights have run away.

        One wild frame can spoil either loss for a while, so both must have grown.
        """
        return all(
            self.history[-1][name] > EXPLODED * min(row[name] for row in self.history)
            for name in ("train_loss", "valid_loss")
            if name in self.history[-1]
        )

    def weights_if_stopped(self) -> dict[str, Tensor]:
        """The best, the latest included. Unlike a validation, this leaves the run as it is."""
        is_new = (
            self.recent_losses and self.validation_errors().get("valid_loss", 0.0) <= self.best_loss
        )
        return self.averaged_weights() if is_new else self.best_weights

    def with_fitted_readout(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        """This leaves the run as it is, so that it can go on."""
        if not (self.settings.fit_readout and self.settings.energy_weight):
            return weights
        potential = copy.deepcopy(self.potential)
        potential.load_state_dict(weights)
        drawn = [] if self.synthetic is None else self.synthetic.draw(0, READOUT_BATCH_ATOMS)
        fit_readout_(potential, self.dataset, [x.sample for x in drawn], self.processes.device)
        return {name: tensor.cpu() for name, tensor in potential.state_dict().items()}

    def averaged_weights(self) -> dict[str, Tensor]:
        return {name: tensor.cpu().clone() for name, tensor in self.average.state_dict().items()}

    _PLAIN_STATE = ("recent_losses", "history", "best_loss", "best_weights", "fork")
    _NESTED_STATE = ("potential", "average", "optimizer")

    def state_dict(self) -> dict[str, Any]:
        state = {name: getattr(self, name).state_dict() for name in self._NESTED_STATE}
        state["clock"] = asdict(self.schedule.clock)
        state["stress_offset"] = [*self.stress_offset, self.offset_estimates]
        return state | {name: getattr(self, name) for name in self._PLAIN_STATE}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self._NESTED_STATE:
            getattr(self, name).load_state_dict(state[name])
        for name in self._PLAIN_STATE:
            setattr(self, name, state[name])
        self.schedule.clock = Clock(**state["clock"])
        virial, volume, self.offset_estimates = state.get("stress_offset", [*StressOffset(), 0])
        self.stress_offset = StressOffset(virial, volume)
