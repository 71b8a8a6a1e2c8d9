"""The state of a training run, and what one step and one validation do to it."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmlip.data.batches import Sample, collate
from torchmlip.errors import MLIPError
from torchmlip.models.potential import Potential
from torchmlip.ops.library import resolve_device
from torchmlip.training.config import Config
from torchmlip.training.dataset import Dataset
from torchmlip.training.loss import Residuals, residuals, weighted_loss
from torchmlip.training.soap import SOAP

# As shares of the budget:
WARM_UP = 0.01
DECAY_START = 0.3
LATE_START = 0.6

CALIBRATION_EDGES = 50_000

VALIDATED = ("energy_per_atom", "force", "stress")
HISTORY_COLUMNS = [
    "epoch",
    "step",
    "seconds",
    "learning_rate",
    "train_loss",
    "valid_loss",
    *(f"valid_{name}_rmse" for name in VALIDATED),
]


class Divergence(MLIPError):
    pass


class Trainer:
    """`best_weights` are the averaged weights with the lowest validation loss so far."""

    def __init__(self, config: Config, dataset: Dataset) -> None:
        self.settings = settings = config.training
        self.dataset = dataset
        self.device = resolve_device(settings.device)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            self.potential = Potential(config.model, dataset.statistics)
        if config.start is not None:
            self.potential.load_state_dict(config.start.weights)
        self.potential.set_precision_(settings.dtype)
        self.potential.to(self.device)
        if config.start is None:
            self.calibrate()
        self.average = copy.deepcopy(self.potential).requires_grad_(False)
        self.parameters: list[Tensor] = list(self.potential.parameters())
        self.averaged_parameters: list[Tensor] = list(self.average.parameters())
        self.optimizer: torch.optim.Optimizer
        if settings.optimizer == "soap":
            self.optimizer = SOAP(self.parameters, settings.learning_rate)
        else:
            amsgrad = settings.optimizer == "amsgrad"
            self.optimizer = torch.optim.Adam(self.parameters, amsgrad=amsgrad, foreach=True)

        self.steps_per_epoch = math.ceil(len(dataset.train) / settings.batch_size)
        self.step = 0
        self.seconds = 0.0  # of the budget, kept up to date by the caller
        self.recent_losses: list[float] = []
        self.history: list[dict[str, float]] = []
        self.best_loss = math.inf
        self.best_weights = self.averaged_weights()
        self._order: tuple[int, np.ndarray] = (-1, np.zeros(0))

    @torch.no_grad()
    def calibrate(self) -> None:
        train = self.dataset.train
        order = np.random.default_rng(self.settings.seed).permutation(len(train))
        edges = np.cumsum([len(train[index].centers) for index in order])
        count = 1 + np.searchsorted(edges, CALIBRATION_EDGES)
        batch = collate([train[index] for index in order[:count]], self.device)
        self.potential.network.calibrate_(batch.vectors.to(self.potential.precision), batch.graph)

    @property
    def progress(self) -> float:
        """The spent share of the epochs or of the time, whichever is larger."""
        epochs, minutes = self.settings.epochs, self.settings.max_minutes
        if epochs == 0:
            return 1.0
        by_steps = self.step / (epochs * self.steps_per_epoch) if epochs else 0.0
        return min(1.0, max(by_steps, self.seconds / (60 * minutes) if minutes else 0.0))

    def learning_rate(self) -> float:
        if self.settings.schedule == "constant":
            return self.settings.learning_rate
        rising = max(self.progress / WARM_UP, 0.1)
        falling = (1 - self.progress) / (1 - DECAY_START)
        return self.settings.learning_rate * min(rising, 1.0, falling)

    def next_samples(self) -> list[Sample]:
        """A function of the seed and the step alone, so a resumed run sees the same batches."""
        epoch, batch = divmod(self.step, self.steps_per_epoch)
        if self._order[0] != epoch:
            generator = np.random.default_rng([self.settings.seed, epoch])
            self._order = (epoch, generator.permutation(len(self.dataset.train)))
        size = self.settings.batch_size
        return [self.dataset.train[i] for i in self._order[1][batch * size : (batch + 1) * size]]

    def train_step(self) -> None:
        samples = self.next_samples()
        errors = residuals(self.potential, collate(samples, self.device), create_graph=True)
        loss = weighted_loss(errors, self.settings, late=self.progress >= LATE_START)
        self.optimizer.zero_grad()
        loss.backward(inputs=self.parameters)
        limit = self.settings.gradient_clip or math.inf
        norm = torch.nn.utils.clip_grad_norm_(self.parameters, limit, foreach=True)
        if not (loss + norm).isfinite():
            raise Divergence(
                f"The loss or its gradient is not finite at step {self.step + 1}, on: "
                f"{'; '.join(sample.frame.origin for sample in samples)}. Check those frames, or "
                "lower training.learning_rate."
            )
        for group in self.optimizer.param_groups:
            group["lr"] = self.learning_rate()
        self.optimizer.step()
        self.step += 1
        self.recent_losses.append(loss.item())
        # Early on, the average must not cling to the random start.
        decay = min(self.settings.average_decay, self.step / (self.step + 9))
        with torch.no_grad():
            torch._foreach_lerp_(self.averaged_parameters, self.parameters, 1 - decay)

    def validate(self) -> None:
        """Add a row to the history. Without validation frames, the latest weights count as best."""
        row = {
            "epoch": round(self.step / self.steps_per_epoch, 3),
            "step": self.step,
            "seconds": round(self.seconds, 2),
            "learning_rate": self.learning_rate(),
            "train_loss": float(np.mean(self.recent_losses)),
        }
        self.recent_losses = []
        if valid := self.dataset.valid:
            size = 2 * self.settings.batch_size  # without second derivatives, more frames fit
            batches = (
                collate(valid[i : i + size], self.device) for i in range(0, len(valid), size)
            )
            parts = [residuals(self.average, batch, create_graph=False) for batch in batches]
            errors = Residuals(*map(torch.cat, zip(*parts, strict=True)))
            # Always with the final weights, so that all rows can be compared.
            row["valid_loss"] = float(weighted_loss(errors, self.settings, late=True))
            for name in VALIDATED:
                if len(values := getattr(errors, name)):
                    row[f"valid_{name}_rmse"] = float(values.square().mean().sqrt())
        self.history.append(row)
        if row.get("valid_loss", 0.0) <= self.best_loss:
            self.best_loss, self.best_weights = row.get("valid_loss", 0.0), self.averaged_weights()

    def averaged_weights(self) -> dict[str, Tensor]:
        return {name: tensor.cpu().clone() for name, tensor in self.average.state_dict().items()}

    _PLAIN_STATE = ("step", "seconds", "recent_losses", "history", "best_loss", "best_weights")
    _NESTED_STATE = ("potential", "average", "optimizer")

    def state_dict(self) -> dict[str, Any]:
        nested = {name: getattr(self, name).state_dict() for name in self._NESTED_STATE}
        return nested | {name: getattr(self, name) for name in self._PLAIN_STATE}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self._NESTED_STATE:
            getattr(self, name).load_state_dict(state[name])
        for name in self._PLAIN_STATE:
            setattr(self, name, state[name])
