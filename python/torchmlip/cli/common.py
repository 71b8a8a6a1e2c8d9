"""What both commands share: results go to stdout, and logs and errors to stderr."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import torchmlip
from torchmlip.errors import MLIPError, explaining_shortages

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the results as one JSON object.")]
ModelArgument = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.")]
STRUCTURE_HELP = "Any file that ASE reads. Its first frame is used."
StructureArgument = Annotated[str, typer.Argument(metavar="STRUCTURE", help=STRUCTURE_HELP)]
DeviceOption = Annotated[
    str,
    typer.Option(
        metavar="auto|cpu|cuda", help="Where to run the model. auto takes a GPU if it can."
    ),
]
# An option takes a fixed number of words, so those after the first of a list arrive as extras.
WITH_EXTRAS = {"allow_extra_args": True}


def print_version(wanted: bool) -> None:
    if wanted:
        print(f"torchmlip {torchmlip.__version__}")
        raise typer.Exit


def make_app(summary: str) -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )

    @app.callback(help=summary)
    def options(
        version: Annotated[
            bool, typer.Option("--version", callback=print_version, help="Print the version.")
        ] = False,
    ) -> None:
        pass

    return app


def configuration(arguments: list[str] | None) -> dict[str, Any]:
    """From [CONFIG.yaml] [KEY=VALUE ...]."""
    from torchmlip.training.yaml_files import read_config, with_overrides

    overrides = list(arguments or [])
    has_file = bool(overrides) and ("=" not in overrides[0] or Path(overrides[0]).is_file())
    return with_overrides(read_config(overrides.pop(0)) if has_file else {}, overrides)


class LogFormat(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


class ToStderr(logging.Handler):
    """Looks the stream up each time, since a progress bar replaces it to stay below the log."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


@contextmanager
def user_facing() -> Iterator[None]:
    """Show our log, and end a user's mistake with its message and no traceback."""
    handler = ToStderr()
    handler.setFormatter(LogFormat())
    logger = logging.getLogger("torchmlip")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with explaining_shortages("Use fewer atoms or a smaller model."):
            yield
    except MLIPError as error:
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
