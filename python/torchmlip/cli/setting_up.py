"""`mlip doctor` and `mlip build-plugin`: getting an installation to work."""

import json
import logging
import shlex
from pathlib import Path
from typing import Annotated

import typer

from torchmlip.cli.common import JsonFlag, user_facing


def doctor(
    gpu: Annotated[
        bool,
        typer.Option("--gpu", help="Compare every CUDA kernel and a whole step with the CPU."),
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Test the installation, and say how to fix any problem."""
    from torchmlip.cli.doctor import examine

    if gpu:
        from torchmlip.cli.gpu_report import report

        with user_facing():
            has_passed = report(as_json)
        raise typer.Exit(0 if has_passed else 1)
    findings = []
    for finding in examine():
        findings.append(finding)
        if not as_json:
            fix = f"\n{'':<21}{finding.fix}" if finding.fix else ""
            print(f"{finding.status:<9}{finding.name:<12}{finding.found}{fix}", flush=True)
    is_healthy = all(finding.status != "problem" for finding in findings)
    if as_json:
        print(json.dumps({"healthy": is_healthy, "findings": [f._asdict() for f in findings]}))
    raise typer.Exit(0 if is_healthy else 1)


def build_plugin(
    lmp: Annotated[
        str, typer.Argument(metavar="LMP", help="The LAMMPS program: a path, or a name on PATH.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where to put the plugin.")
    ],
    headers: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="LAMMPS's folder src, if it is not found."),
    ] = None,
    mpi_headers: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="The folder of mpi.h, if it is not found.")
    ] = None,
) -> None:
    """Compile pair_style mlip for a LAMMPS of your own, and try it there.

    It needs a C++ compiler, which you may name in CXX. The lmp from pip needs none of this.
    """
    with user_facing():
        from torchmlip.plugin.program import examine

        program = examine(lmp)
        logging.getLogger("torchmlip").info(f"{program.path} is {program}")
        from torchmlip.plugin import building

        logging.getLogger("torchmlip.deployment").setLevel(logging.WARNING)  # of the trial's model
        building.build_plugin(program, output, headers, mpi_headers)
        print("The plugin gives the right energies, forces and pressure. Before you start LAMMPS:")
        print(f"  export LAMMPS_PLUGIN_PATH={shlex.quote(str(output.absolute()))}")
        if program.has_mtp:
            print("In this LAMMPS the name mlip is MTP's, so write 'pair_style torchmlip'.")
