"""`mlip select`, `label` and `learn`: getting the frames that a model needs."""

import json
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from torchmlip.cli import reading_flags as flags
from torchmlip.cli.common import DeviceOption, JsonFlag, ModelArgument, configuration, user_facing
from torchmlip.errors import MLIPError
from torchmlip.files import refuse_to_overwrite

logger = logging.getLogger(__name__)

StructuresArgument = Annotated[
    list[str],
    typer.Argument(
        metavar="DATA...", help="Trajectories or other frames: files, folders or globs."
    ),
]
TypeMap = Annotated[
    str | None, flags.flag("ELEMENTS", "The element of each atom type, such as Li,P,S.")
]


def select(
    context: typer.Context,
    model: ModelArgument,
    data: StructuresArgument,
    count: Annotated[int, typer.Option("-n", "--count", min=1, help="How many frames to pick.")],
    output: Annotated[Path, typer.Option(help="The extended XYZ file for the picked frames.")],
    as_json: JsonFlag = False,
    type_map: TypeMap = None,
    length_unit: flags.LengthUnit = None,
    energy_unit: flags.EnergyUnit = None,
    device: DeviceOption = "auto",
) -> None:
    """Pick the frames most worth labelling: uncertain, unlike each other, and not broken."""
    with user_facing():
        from torchmlip.deployment.model import load
        from torchmlip.learning import selection
        from torchmlip.learning.structures import files_of, require_xyz

        require_xyz(output)
        options, files = flags.read_options(context.params), files_of(data)
        refuse_to_overwrite(output, [model, *files])
        found = selection.select(load(model, device), files, options, count, output)
        if len(found["picked"]) < count:
            logger.warning(
                f"Only {len(found['picked'])} frame(s) were picked. "
                f"The others are broken, or repeat them."
            )
    if as_json:
        return print(json.dumps(found))
    if (outside := found["extrapolating"]) is not None:
        print(f"{outside} of {found['frames']} frames have an extrapolation above 1.")
    for fault, number in found["broken"].items():
        print(f"{number} are passed over, because {fault}.")
    for row in found["picked"]:
        print(("" if outside is None else f"{row['extrapolation']:10.2f}  ") + row["source"])
    print(f"These {len(found['picked'])} are in {output}")


def label(
    context: typer.Context,
    calculator: Annotated[
        str,
        typer.Argument(
            metavar="CALCULATOR",
            help="A model file, or module:callable, which returns an ASE calculator.",
        ),
    ],
    data: StructuresArgument,
    output: Annotated[
        Path, typer.Option(help="The extended XYZ file that the labels are added to.")
    ],
    as_json: JsonFlag = False,
    workers: Annotated[
        int | None,
        typer.Option(
            min=1, max=10_000, help="How many to run at once. Default: 1, or 1,000 with --executor."
        ),
    ] = None,
    executor: Annotated[
        str | None,
        flags.flag("MODULE:CALLABLE", "A function that returns an executor for a cluster."),
    ] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Try the frames that failed before again.")
    ] = False,
    type_map: TypeMap = None,
    length_unit: flags.LengthUnit = None,
    energy_unit: flags.EnergyUnit = None,
) -> None:
    """Compute the energies, forces and stresses of frames with a calculator.

    If it is interrupted, run the same command again. No frame is computed twice.
    """
    with user_facing():
        from torchmlip.learning.calculation import Labeller
        from torchmlip.learning.executors import opened_executor
        from torchmlip.learning.label_file import opened_labels
        from torchmlip.learning.labelling import Labelling
        from torchmlip.learning.structures import files_of, read_structures, require_xyz

        require_xyz(output)
        options, files = flags.read_options(context.params), files_of(data)
        refuse_to_overwrite(output, files)
        labeller, at_once = Labeller.named(calculator), workers or (1000 if executor else 1)
        frames = list(read_structures(files, options))  # so that no fault waits for hours of DFT
        try:
            with (
                opened_labels(output, labeller.identity) as labels,
                opened_executor(executor, at_once, labels.folder / "output.log") as pool,
            ):
                tally = Labelling(labeller, labels, pool, at_once).run(frames, retry_failed)
        except KeyboardInterrupt:
            raise MLIPError("It was stopped. Run the same command to go on.") from None
    if as_json:
        return print(json.dumps(asdict(tally) | {"frames": len(labels.known)}))
    print(f"{tally.computed} computed, {tally.known} known already, {len(tally.failed)} failed")
    if tally.failed:
        print(f"Each failure is described in {labels.folder}/*/failure.txt")
    if tally.failed_before:
        print(f"{tally.failed_before} failed before. Try them again with --retry-failed.")
    print(f"{output} has {len(labels.known)} frames")


def learn(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[CONFIG.yaml] [KEY=VALUE ...]",
            help="A YAML file of settings, and single settings that override it.",
        ),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue the run in the output folder.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Make a model from one structure and a calculator, without any frames.

    Each round runs dynamics, picks the most uncertain frames, has them computed, and trains on
    them. Only learn.structures and learn.calculator are required.

    \b
    mlip learn learn.structures=Cu.cif learn.calculator=ase.calculators.emt:EMT
    """
    with user_facing():
        from torchmlip.fitness.verdict import Verdict, as_line
        from torchmlip.learning import loop, report

        folder, journal = loop.learn(configuration(arguments), resume)
    files = {"model": folder.model, "frames": folder.frames, "report": folder.report}
    if as_json:
        return print(json.dumps(report.summary(journal) | {k: str(x) for k, x in files.items()}))
    for check in journal.checks:
        print(as_line(Verdict(**check)))  # type: ignore[arg-type]
    print(report.verdict_line(journal), *report.conclusion(journal), sep="\n")
    for name, path in files.items():
        print(f"{name.capitalize() + ':':<8}{path}")
