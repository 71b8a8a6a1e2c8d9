"""How far a run has come, and the learning rate and loss weights that follow from that."""

from dataclasses import dataclass

from torchmlip.training.settings import TrainingConfig

# As shares of the budget:
DECAY_START = 0.3
LATE_START = 0.6


@dataclass
class Clock:
    """What changes as a run goes on."""

    step: int = 0
    seconds: float = 0.0
    best_step: int = 0  # of the lowest validation loss
    cuts: int = 0  # of the rate, on plateaus
    cut_step: int = 0  # of the last cut


class Schedule:
    def __init__(self, settings: TrainingConfig, steps_per_epoch: int) -> None:
        self.settings = settings
        self.steps_per_epoch = steps_per_epoch
        self.patience_unit = steps_per_epoch if settings.patience_unit == "epochs" else 1  # steps
        self.clock = Clock()

    @property
    def epoch(self) -> float:
        return self.clock.step / self.steps_per_epoch

    @property
    def progress(self) -> float:
        """The spent share of the epochs or of the time, whichever is larger."""
        epochs, minutes = self.settings.epochs, self.settings.max_minutes
        if epochs == 0:
            return 1.0
        by_steps = self.epoch / epochs if epochs else 0.0
        return min(1.0, max(by_steps, self.clock.seconds / (60 * minutes) if minutes else 0.0))

    @property
    def is_late(self) -> bool:
        return self.progress >= LATE_START

    @property
    def feels_budget(self) -> bool:
        """Whether the next step would be another one under a larger budget."""
        is_decaying = self.settings.schedule == "linear" and self.progress > DECAY_START
        return is_decaying or (self.is_late and self.settings.late_energy_factor != 1)

    def learning_rate(self) -> float:
        settings, clock = self.settings, self.clock
        share = min(1.0, (clock.step + 1) / (settings.warmup_steps + 1))
        if settings.schedule == "linear":
            share = min(share, (1 - self.progress) / (1 - DECAY_START))
        floor = min(1.0, settings.plateau_floor / settings.learning_rate)
        share *= max(settings.plateau_factor**clock.cuts, floor) * settings.epoch_factor**self.epoch
        return settings.learning_rate * share

    def note_validation(self, is_best: bool) -> None:
        clock, settings = self.clock, self.settings
        if is_best:
            clock.best_step = clock.step
        cooled = clock.cut_step + bool(clock.cuts) * settings.plateau_cooldown * self.patience_unit
        idle = (clock.step - max(clock.best_step, cooled)) / self.patience_unit
        if settings.schedule == "plateau" and idle >= settings.plateau_patience:
            clock.cuts, clock.cut_step = clock.cuts + 1, clock.step

    def is_out_of_patience(self, validated_step: int) -> bool:
        idle = (validated_step - self.clock.best_step) / self.patience_unit
        return self.settings.patience is not None and idle >= self.settings.patience
