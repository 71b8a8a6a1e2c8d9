"""The `mlip-deploy` command."""

import json
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

import torchmlip
from torchmlip.cli.common import (
    WITH_EXTRAS,
    JsonFlag,
    ModelArgument,
    StructureArgument,
    make_app,
    user_facing,
)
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


OutputOption = Annotated[Path, typer.Option("--output", "-o", help="The model file to write.")]
DtypeOption = Annotated[
    str | None,
    typer.Option(metavar="float32|float64", help="The precision. By default, that of the source."),
]
PortableFlag = Annotated[
    bool, typer.Option("--portable", help="Write a slower file that any PyTorch can load.")
]
ElementsOption = Annotated[
    list[str] | None, typer.Option(metavar="SYMBOL ...", help="Keep only these elements.")
]
SafeguardFlag = Annotated[
    bool, typer.Option("--safeguard", help="Add the ZBL repulsion for very close or dense atoms.")
]


def all_elements(context: typer.Context, first: list[str] | None) -> list[str] | None:
    if context.args and not first:
        raise MLIPError(f"Unexpected argument '{context.args[0]}'. Give one file to read.")
    return [*first, *context.args] if first else None


def print_written(path: Path, metadata: dict[str, Any]) -> None:
    summary = ", ".join(as_text(metadata[key]) for key in ("architecture", "dtype", "elements"))
    print(f"Wrote {path} ({summary})")


@app.command(context_settings=WITH_EXTRAS)
def build(
    context: typer.Context,
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A run folder, a checkpoint or a model file.")
    ],
    output: OutputOption,
    dtype: DtypeOption = None,
    portable: PortableFlag = False,
    elements: ElementsOption = None,
) -> None:
    """Export a trained model as a model file, and check that the two agree."""
    with user_facing():
        kept = all_elements(context, elements)
        metadata = torchmlip.deploy(source, output, dtype=dtype, portable=portable, elements=kept)
        print_written(output, metadata)


@app.command(context_settings=WITH_EXTRAS)
def import_mace(
    context: typer.Context,
    source: Annotated[
        Path, typer.Argument(metavar="FILE.model", help="A model saved by mace-torch 0.3.")
    ],
    output: OutputOption,
    dtype: DtypeOption = None,
    portable: PortableFlag = False,
    elements: ElementsOption = None,
    head: Annotated[
        str | None, typer.Option(metavar="NAME", help="The head to keep, if there are several.")
    ] = None,
    safeguard: SafeguardFlag = False,
) -> None:
    """Turn a MACE model into a model file. Needs no mace-torch, and runs nothing from the file."""
    with user_facing():
        kept = all_elements(context, elements)
        metadata = torchmlip.import_mace(
            source,
            output,
            dtype=dtype,
            portable=portable,
            elements=kept,
            head=head,
            safeguard=safeguard,
        )
        print_written(output, metadata)


@app.command(context_settings=WITH_EXTRAS)
def import_sevennet(
    context: typer.Context,
    source: Annotated[
        str,
        typer.Argument(
            metavar="FILE.pth|NAME",
            help="A checkpoint, or 7net-0, 7net-l3i5 or 7net-mf-0 from the package sevenn.",
        ),
    ],
    output: OutputOption,
    dtype: DtypeOption = None,
    portable: PortableFlag = False,
    elements: ElementsOption = None,
    fidelity: Annotated[
        str | None,
        typer.Option("--fidelity", "--modal", metavar="NAME", help="For 7net-mf-0: PBE or R2SCAN."),
    ] = None,
    safeguard: SafeguardFlag = False,
) -> None:
    """Turn a SevenNet model into a model file. Runs nothing from the file or from sevenn."""
    with user_facing():
        kept = all_elements(context, elements)
        metadata = torchmlip.import_sevennet(
            source,
            output,
            dtype=dtype,
            portable=portable,
            elements=kept,
            fidelity=fidelity,
            safeguard=safeguard,
        )
        print_written(output, metadata)


@app.command()
def openmm(
    model: ModelArgument,
    topology: Annotated[
        Path, typer.Argument(metavar="TOPOLOGY.pdb", help="A PDB or PDBx file with the elements.")
    ],
    output: OutputOption,
    portable: PortableFlag = False,
) -> None:
    """Write a file for openmm-torch's plain TorchForce("FILE.pt")."""
    with user_facing():
        from torchmlip.deployment.torchforce_file import write_torchforce_file

        record = write_torchforce_file(model, topology, output, portable)
        print(f"Wrote {output} for {record['particles']} particles. In your script:")
        if not record["model"]["portable"]:
            print("  import torchmlip.openmm  # loads the kernels")
        print(f"  force = TorchForce({str(output)!r})")
        if record["periodic"]:
            print("  force.setUsesPeriodicBoundaryConditions(True)")


@app.command()
def lammps(
    model: ModelArgument,
    structure: StructureArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The LAMMPS input to write.")],
    repeat: Annotated[int, typer.Option(min=1, help="Copies along each periodic direction.")] = 1,
    temperature: Annotated[float, typer.Option(help="The temperature, in K.")] = 300.0,
    d3: Annotated[bool, typer.Option("--d3", help="Add D3(BJ) dispersion, for PBE.")] = False,
) -> None:
    """Write a LAMMPS input and its data file, for dynamics of a structure such as a CIF."""
    with user_facing():
        from torchmlip.deployment.lammps_input import write_lammps_input

        data, dump, atoms = write_lammps_input(model, structure, output, repeat, temperature, d3)
        print(f"Wrote {output} and {data} ({atoms} atoms). The run will write {dump}:")
        print(f"  mpirun -np 2 lmp -in {shlex.quote(str(output))}")


@app.command()
def info(
    model: ModelArgument,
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
