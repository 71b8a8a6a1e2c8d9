"""Sharing out the labels and the time among the rounds, and deciding when to end."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torchmlip.learning.journal import Ending, Journal, Round
from torchmlip.learning.settings import LearnSettings

SEED_SHARE, FEWEST_SEEDS, MOST_SEEDS = 0.1, 8, 40  # of the labels
FINAL_SHARE = 0.3  # of the time, for the last training and the check
LABELLING_SHARE, EXPLORING_SHARE = 0.6, 0.4  # of a round, at most; and of what that leaves
FIRST_OVERHEAD = 5.0  # s, of a training, until one is measured
SHORTEST_TRAINING = 3.0  # s
CHECK_STEPS = 11_000  # `mlip check`'s runs and scans cost about as much
TELLING_STEPS = 500  # a shorter run shows little
GOOD_ROUNDS = 2


class RoundPlan(NamedTuple):
    labels: int
    exploring_seconds: float
    training_seconds: float
    is_last: bool


@dataclass(frozen=True)
class Budget:
    """As it stands at one moment."""

    settings: LearnSettings
    journal: Journal

    @property
    def seconds_left(self) -> float:
        return 60 * self.settings.max_minutes - self.journal.seconds

    @property
    def seconds_for_rounds(self) -> float:
        return self.seconds_left - FINAL_SHARE * 60 * self.settings.max_minutes

    @property
    def labels_left(self) -> int:
        return self.settings.max_labels - self.journal.calculations

    @property
    def overhead(self) -> float:
        return self.latest("overhead_seconds") or FIRST_OVERHEAD

    def latest(self, measured: str) -> float:
        return next(filter(None, (getattr(x, measured) for x in self.journal.rounds[::-1])), 0.0)

    @property
    def shortest_round(self) -> float:
        """In s. Below this, little but overhead would be left."""
        batch = (self.settings.workers or 1) * self.latest("seconds_per_label")
        return 3 * self.overhead + batch

    def seed_count(self, starts: int, lone_atoms: int) -> int:
        most = self.settings.max_labels
        wanted = max(min(round(SEED_SHARE * most), MOST_SEEDS), FEWEST_SEEDS, 2 * starts)
        return max(min(wanted, (most - lone_atoms) // 2), 1)

    def plan(self) -> RoundPlan:
        """Of the next round that explores."""
        seeds = self.journal.rounds[0].picked
        usual = math.ceil(max(self.settings.max_labels - seeds, 1) / self.settings.rounds)
        affordable = int(self.seconds_for_rounds / self.shortest_round)
        rounds = max(min(math.ceil(self.labels_left / usual), affordable), 1)
        labels = math.ceil(self.labels_left / rounds)
        seconds, each = max(self.seconds_for_rounds, 0) / rounds, self.latest("seconds_per_label")
        if labels * each > LABELLING_SHARE * seconds > 0:
            labels = min(
                labels, max(int(LABELLING_SHARE * seconds / each), self.settings.workers or 1)
            )
        rest = max(seconds - labels * each - self.overhead, SHORTEST_TRAINING)
        return RoundPlan(labels, EXPLORING_SHARE * rest, (1 - EXPLORING_SHARE) * rest, rounds == 1)

    def check_seconds(self) -> float:
        """An estimate, from the speed of the explorations."""
        runs = [run for past in self.journal.rounds for run in past.excursions]
        steps = sum(run.steps for run in runs)
        return CHECK_STEPS * sum(run.seconds for run in runs) / steps if steps else 0.0

    def final_training_seconds(self) -> float:
        """All that is left, but no more than its share where the rounds have ended early."""
        share = 2 * FINAL_SHARE * 60 * self.settings.max_minutes
        left = min(self.seconds_left, share) - 2 * self.overhead
        return max(left - min(self.check_seconds(), left / 2), SHORTEST_TRAINING)

    def is_good(self, past: Round) -> bool:
        enough = min(TELLING_STEPS, self.settings.steps // 2)
        has_held = all(not run.stopped and run.steps >= enough for run in past.excursions)
        error = past.errors.get("force_rmse", math.inf)
        return has_held and error <= self.settings.force_tolerance

    def ending(self) -> Ending | None:
        """Once the latest round is labelled."""
        rounds = self.journal.rounds
        if all(map(self.is_good, rounds[-GOOD_ROUNDS:])):
            return "converged"
        if self.labels_left <= 0:
            return "labels"
        if not any(past.labelled for past in rounds[-GOOD_ROUNDS:]):
            return "stalled"
        return "time" if rounds[-1].is_last or self.seconds_for_rounds <= 0 else None
