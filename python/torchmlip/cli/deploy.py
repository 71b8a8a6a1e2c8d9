"""The `mlip-deploy` command."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from torchmlip.cli.common import JsonFlag, make_app, user_facing
from torchmlip.deployment.metadata import read_metadata
from torchmlip.errors import MLIPError

app = make_app("Make and inspect model files for LAMMPS, OpenMM and ASE.")


def as_text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {as_text(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list):
        return " ".join(map(as_text, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


# An option takes a fixed number of words, so those after the first of --elements arrive as extras.
@app.command(context_settings={"allow_extra_args": True})
def build(
    context: typer.Context,
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A run folder, a checkpoint or a model file.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The model file to write.")],
    dtype: Annotated[
        str | None, typer.Option(metavar="float32|float64", help="By default, that of the source.")
    ] = None,
    portable: Annotated[
        bool, typer.Option("--portable", help="Use no custom operator: stock PyTorch loads it.")
    ] = False,
    elements: Annotated[
        list[str] | None, typer.Option(metavar="SYMBOL ...", help="Keep only these elements.")
    ] = None,
) -> None:
    """Freeze a trained model, check the result against it, and write the model file."""
    with user_facing():
        if context.args and not elements:
            raise MLIPError(f"Unexpected argument '{context.args[0]}'. Give one SOURCE.")
        from torchmlip.deployment.build import deploy

        kept = [*elements, *context.args] if elements else None
        metadata = deploy(source, output, dtype=dtype, portable=portable, elements=kept)
        summary = ", ".join(as_text(metadata[key]) for key in ("architecture", "dtype", "elements"))
        print(f"Wrote {output} ({summary})")


@app.command()
def info(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.")],
    as_json: JsonFlag = False,
) -> None:
    """Print what a model file says about itself. Units are eV and Å."""
    with user_facing():
        metadata = read_metadata(model)
        if as_json:
            print(json.dumps(metadata))
        else:
            for key, value in metadata.items():
                print(f"{key:<20}{as_text(value)}")
