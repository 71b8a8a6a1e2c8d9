"""A progress bar on a terminal; elsewhere, as in a job's log, a line now and then."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from torchmlip.training.trainer import Trainer

logger = logging.getLogger(__name__)

LOG_LINES = 20


def status(trainer: Trainer) -> str:
    row = trainer.history[-1] if trainer.history else {}
    units = {"valid_force_rmse": "meV/Å", "valid_energy_per_atom_rmse": "meV/atom"}
    errors = [f"{1e3 * row[name]:.1f} {unit}" for name, unit in units.items() if name in row]
    epoch = f"epoch {trainer.step // trainer.steps_per_epoch}"
    return f"{epoch}, validation RMSE {', '.join(errors)}" if errors else epoch


@contextmanager
def progress_display(trainer: Trainer) -> Iterator[Callable[[], None]]:
    """Yields the function to call after each step."""
    console = Console(stderr=True)
    columns = (
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.description}"),
    )
    lines = int(trainer.progress * LOG_LINES)
    with Progress(
        *columns, console=console, refresh_per_second=2, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=1.0, completed=trainer.progress)  # type: ignore[arg-type]

        def update() -> None:
            nonlocal lines
            if console.is_terminal:
                bar.update(task, completed=trainer.progress, description=status(trainer))
            elif int(trainer.progress * LOG_LINES) > lines:
                lines = int(trainer.progress * LOG_LINES)
                logger.info(f"{trainer.progress:4.0%}  {trainer.seconds:5.0f} s  {status(trainer)}")

        yield update
