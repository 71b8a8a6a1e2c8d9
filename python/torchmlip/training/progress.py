"""A progress bar on a terminal; elsewhere, as in a job's log, a line now and then."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torchmlip.data.progress import progress_bar
from torchmlip.training.trainer import Trainer

logger = logging.getLogger(__name__)

LOG_LINES = 20


def status(trainer: Trainer) -> str:
    row = trainer.history[-1] if trainer.history else {}
    units = {"valid_force_rmse": "meV/Å", "valid_energy_per_atom_rmse": "meV/atom"}
    errors = [f"{1e3 * row[name]:.1f} {unit}" for name, unit in units.items() if name in row]
    epoch = f"epoch {int(trainer.schedule.epoch)}"
    return f"{epoch}, validation RMSE {', '.join(errors)}" if errors else epoch


@contextmanager
def progress_display(trainer: Trainer) -> Iterator[Callable[[], None]]:
    """Yields the function to call after each step."""
    bar, schedule = progress_bar(), trainer.schedule
    has_bar, lines = not bar.disable, int(schedule.progress * LOG_LINES)
    with bar:
        task = bar.add_task("", total=1.0, completed=schedule.progress)  # type: ignore[arg-type]

        def update() -> None:
            nonlocal lines
            if has_bar:
                bar.update(task, completed=schedule.progress, description=status(trainer))
            elif int(schedule.progress * LOG_LINES) > lines:
                lines = int(schedule.progress * LOG_LINES)
                logger.info(
                    f"{schedule.progress:4.0%}  {schedule.clock.seconds:5.0f} s  {status(trainer)}"
                )

        yield update
