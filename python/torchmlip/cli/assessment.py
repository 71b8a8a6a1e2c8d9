"""`mlip check`, `properties` and `compare`: what a model does, beyond its errors on frames."""

import json
from pathlib import Path
from typing import Annotated

import typer

from torchmlip.cli.common import (
    STRUCTURE_HELP,
    DeviceOption,
    JsonFlag,
    ModelArgument,
    StructureArgument,
    user_facing,
)
from torchmlip.cli.reading_flags import flag, read_options
from torchmlip.errors import MLIPError
from torchmlip.files import refuse_to_overwrite, replacing


def check(
    model: ModelArgument,
    structure: Annotated[
        str | None,
        typer.Argument(
            metavar="[STRUCTURE]",
            help=f"{STRUCTURE_HELP} By default a training frame that the model file keeps.",
        ),
    ] = None,
    as_json: JsonFlag = False,
    plot: Annotated[Path, typer.Option(help="The PNG file for the curves.")] = Path("check.png"),
    temperature: Annotated[
        float,
        typer.Option(
            min=1, max=1e5, help="The starting temperature of the run at constant energy, in K."
        ),
    ] = 300,
    hot: Annotated[
        float | None,
        typer.Option(
            min=1,
            max=1e5,
            help="The temperature of the hot runs, in K. By default it is 1000 at constant volume, "
            "and near the melting point at constant pressure.",
        ),
    ] = None,
    timestep: Annotated[
        float | None,
        typer.Option(
            min=0.001, max=100, help="The time step in fs. By default it suits the masses."
        ),
    ] = None,
    seconds: Annotated[
        float, typer.Option(min=0, max=86400, help="The time limit for all runs together.")
    ] = 600,
    device: DeviceOption = "auto",
) -> None:
    """Test whether a model is fit for dynamics.

    This tries its symmetries, scans its energy for holes, and runs short simulations. The exit
    status is 0 only if no check fails and every run was long enough to judge.
    """
    with user_facing():
        from torchmlip.data.structures import read_structure
        from torchmlip.deployment.kept_frame import read_kept_frame
        from torchmlip.deployment.model import load
        from torchmlip.fitness.check import check_fitness
        from torchmlip.fitness.plots import check_figure
        from torchmlip.fitness.verdict import as_line, is_fit

        if plot.suffix.lower() != ".png":
            raise MLIPError(f"The plot is a PNG file, so its name must end in .png, unlike {plot}.")
        loaded, verdicts = load(model, device), []
        atoms = read_kept_frame(model) if structure is None else read_structure(structure)
        for verdict in check_fitness(loaded, atoms, temperature, hot, timestep, seconds):
            verdicts.append(verdict)
            if not as_json:
                print(as_line(verdict), flush=True)
        with replacing(plot) as temporary:
            check_figure(verdicts).savefig(temporary, format="png", dpi=110)
    if as_json:
        checks = [verdict.as_dict() for verdict in verdicts]
        print(json.dumps({"fit": is_fit(verdicts), "checks": checks, "plot": str(plot)}))
    else:
        conclusion = "No check failed" if is_fit(verdicts) else "Undecided: a run was too short"
        if any(verdict.status == "fail" for verdict in verdicts):
            conclusion = "Not fit for dynamics"
        print(f"{conclusion}. The curves are in {plot}")
    raise typer.Exit(0 if is_fit(verdicts) else 1)


def properties(
    context: typer.Context,
    model: Annotated[
        str, typer.Argument(metavar="MODEL", help="A model file, or module:callable.")
    ],
    structure: StructureArgument,
    as_json: JsonFlag = False,
    report: Annotated[Path | None, typer.Option(help="Write a page with the curves.")] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME ...",
            help="Compute only these. For a crystal: cell, eos, cohesive, elastic, vacancy, "
            "surfaces, phonons. For a molecule: geometry, cohesive, frequencies.",
        ),
    ] = None,
    against: Annotated[
        str | None,
        typer.Option(
            metavar="CALCULATOR",
            help="Compare with a model file, or with module:callable, which returns an ASE "
            "calculator.",
        ),
    ] = None,
    device: DeviceOption = "auto",
) -> None:
    """Relax a crystal or a molecule, and compute its standard properties."""
    with user_facing():
        from torchmlip.calculators import is_model_file, make_calculator
        from torchmlip.data.structures import read_structure
        from torchmlip.properties.compute import compute, note_estimates, plan
        from torchmlip.properties.report import as_text, write_report

        if context.args and not only:
            raise MLIPError(f"Unexpected argument '{context.args[0]}'. Give one structure.")
        names = [model] if against is None else [model, against]
        if report is not None:
            refuse_to_overwrite(report, [Path(name) for name in (structure, *names)])
        atoms, steps = plan(read_structure(structure), [*(only or ()), *context.args])
        calculators = [make_calculator(name, device) for name in names]
        results = []
        for name, calculator in zip(names, calculators, strict=True):
            results.append(compute(atoms, steps, calculator, name))
            if is_model_file(name):
                note_estimates(results[-1], name, atoms)
        compared = {} if against is None else {"against": results[1]}
        print(json.dumps(results[0] | compared) if as_json else as_text(results))
        if report is not None:
            write_report(
                report, atoms.get_chemical_formula("metal", empirical=atoms.pbc.all()), results
            )


def compare(
    trajectory: Annotated[
        str, typer.Argument(metavar="TRAJECTORY", help="A run, in a file that ASE reads.")
    ],
    reference: Annotated[
        str, typer.Argument(metavar="REFERENCE", help="Another run, or frames in any order.")
    ],
    as_json: JsonFlag = False,
    report: Annotated[Path | None, typer.Option(help="Write a page with the curves.")] = None,
    interval: Annotated[
        float | None, flag("PS", "The time between the trajectory's frames, in ps.")
    ] = None,
    reference_interval: Annotated[
        float | None, flag("PS", "The time between the reference's frames, if it is a run.")
    ] = None,
    skip: Annotated[
        int, typer.Option(min=0, metavar="FRAMES", help="Leave out this many frames at the start.")
    ] = 0,
    threshold: Annotated[
        float | None,
        flag("Å", "The error that counts as unstable: by default 1 for g(r), 0.5 for a bond."),
    ] = None,
    type_map: Annotated[
        str | None, flag("ELEMENTS", "The element of each type of a LAMMPS dump, such as Li,P,S.")
    ] = None,
) -> None:
    """Compare a trajectory's structure, stability and diffusion with a reference."""
    with user_facing():
        numbers = {"interval": interval, "reference-interval": reference_interval}
        for name, value in (numbers | {"threshold": threshold}).items():
            if value is not None and not 1e-9 < value < 1e9:
                raise MLIPError(f"--{name} must be a positive number, not {value:g}.")
        elements = read_options({"type_map": type_map}).type_map
        if report is not None:
            refuse_to_overwrite(report, [Path(trajectory), Path(reference)])

        from torchmlip.comparison import measures
        from torchmlip.comparison.report import as_text, write_report

        own = measures.Source(trajectory, interval, skip)
        other = measures.Source(reference, reference_interval)
        found = measures.compare(own, other, elements, threshold)
        print(json.dumps(found.as_dict()) if as_json else as_text(found))
        if report is not None:
            write_report(report, found)
