"""The `mlip` command."""

import json
import logging
import shlex
from pathlib import Path
from typing import Annotated

import typer

from torchmlip.cli import assessment, learning, setting_up
from torchmlip.cli import reading_flags as flags
from torchmlip.cli.common import (
    WITH_EXTRAS,
    DeviceOption,
    JsonFlag,
    ModelArgument,
    StructureArgument,
    configuration,
    make_app,
    user_facing,
)
from torchmlip.errors import MLIPError
from torchmlip.files import refuse_to_overwrite

app = make_app("Train and evaluate machine-learned interatomic potentials.")

BENCH_TEXT = """\
Structure        {atoms} atoms, {neighbors_per_atom:.1f} neighbours each
Instruction set  {instruction_set} ({dtype}, {device}, threads: {threads})
Time             {us_per_atom_step:.1f} µs per atom-step
Speed            {ns_per_day:.3g} ns/day at {timestep_fs:g} fs
Memory           {peak_memory_mb:.0f} MB at the peak; the steps added {added_memory_mb:.0f} MB"""


def print_metrics(title: str, metrics: dict[str, float]) -> None:
    from torchmlip.data.metrics import metric_rows

    heading = f"{title} ({metrics['frames']} frames)"
    print(f"{heading:<24}{'MAE':>12}{'RMSE':>12}")
    for name, mae, rmse, unit in metric_rows(metrics):
        print(f"  {name:<22}{mae:>12}{rmse:>12}  {unit}")


@app.command()
def train(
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
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the run in the output folder.")
    ] = False,
) -> None:
    """Train a model on labelled frames.

    Only data.train is required. The output folder gets model.pt, for every engine, and report.html.

    \b
    mlip train data.train=frames.xyz output=runs/mine
    mlip train data.train=frames.xyz model.architecture=mace training.max_minutes=60
    mlip train runs/mine/config.yaml --resume
    """
    with user_facing():
        from torchmlip.training import run

        result = run.train(configuration(arguments), resume=resume, overwrite=overwrite)
        for member in result.members or [result]:
            if member.metrics:  # under torchrun, only the first process has them
                for name, metrics in member.metrics.items():
                    print_metrics(name, metrics)
                print(member.assessment)
                print(f"Model:  {member.model}\nReport: {member.report}")
        if not result.finished:
            config = shlex.quote(str(result.folder / "config.yaml"))
            raise MLIPError(
                f"The run was stopped early. Continue it with: mlip train {config} --resume"
            )


@app.command("data")
def describe(
    context: typer.Context,
    data: flags.DataArgument,
    as_json: JsonFlag = False,
    output: Annotated[
        Path | None, typer.Option(help="Write the frames as extended XYZ, in eV and Å.")
    ] = None,
    energy_key: flags.Key = None,
    forces_key: flags.Key = None,
    stress_key: flags.Key = None,
    virial_key: flags.Key = None,
    energy_unit: flags.EnergyUnit = None,
    length_unit: flags.LengthUnit = None,
    stress_unit: flags.StressUnit = None,
    stress_sign: flags.StressSign = None,
    type_map: flags.TypeMap = None,
    fixed_atoms: flags.FixedAtoms = None,
) -> None:
    """Summarise training data, and point out what looks wrong."""
    with user_facing():
        from torchmlip.data.reading import FrameReader

        reader = FrameReader(data, flags.read_options(context.params))
        reader.refuse_to_overwrite(output)

        from torchmlip.data.summary import Summary, as_text
        from torchmlip.data.writing import frame_writer

        summary = Summary()
        with frame_writer(output) as write:
            for block in reader.blocks():
                summary.add(block)
                for frame in block.frames() if output else ():
                    write(frame, None)
        found = summary.as_dict(reader.files, reader.doubts)
        print(json.dumps(found) if as_json else as_text(found))


@app.command("eval")
def evaluate(
    context: typer.Context,
    model: ModelArgument,
    data: flags.DataArgument,
    as_json: JsonFlag = False,
    output: Annotated[
        Path | None, typer.Option(help="Write the predictions as extended XYZ.")
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Write a page with parity plots.")] = None,
    energy_key: flags.Key = None,
    forces_key: flags.Key = None,
    stress_key: flags.Key = None,
    virial_key: flags.Key = None,
    energy_unit: flags.EnergyUnit = None,
    length_unit: flags.LengthUnit = None,
    stress_unit: flags.StressUnit = None,
    stress_sign: flags.StressSign = None,
    type_map: flags.TypeMap = None,
    fixed_atoms: flags.FixedAtoms = None,
) -> None:
    """Compare a model's predictions with the labels of some frames."""
    with user_facing():
        from torchmlip.data.metrics import Evaluation, score_rows
        from torchmlip.data.reading import FrameReader, keep_targets_
        from torchmlip.data.writing import frame_writer
        from torchmlip.deployment.model import load, predict_frame

        reader = FrameReader(data, flags.read_options(context.params))
        for path in filter(None, (output, report)):
            reader.refuse_to_overwrite(path)
            refuse_to_overwrite(path, [model])
        loaded, evaluation = load(model), Evaluation()
        with frame_writer(output) as write:
            for block in reader.blocks():
                frames = list(block.frames())
                keep_targets_(block, reader.options)
                for frame, target in zip(frames, block.frames(), strict=True):
                    predicted = predict_frame(loaded, frame)
                    evaluation.add(target, predicted)
                    write(frame, predicted)
        if output is None and not evaluation.total.sums:
            raise MLIPError(
                f"No frame of {', '.join(data)} has an energy, forces or a stress. Name the keys "
                "with --energy-key and --forces-key, or ask for predictions alone with --output."
            )
        if report is not None:
            from torchmlip.training.report import write_report

            write_report(report, str(model), loaded.metadata, {"data": evaluation})
        if as_json:
            print(json.dumps(evaluation.total.metrics()))
        else:
            print_metrics("data", metrics := evaluation.total.metrics())
            for name, value in score_rows(metrics):
                print(f"  {name:<36}{value:>10}")


app.command()(assessment.check)
app.command(context_settings=WITH_EXTRAS)(assessment.properties)
app.command()(assessment.compare)
app.command()(learning.select)
app.command()(learning.label)
app.command()(learning.learn)


@app.command()
def bench(
    model: ModelArgument,
    structure: StructureArgument,
    as_json: JsonFlag = False,
    repeat: Annotated[
        int, typer.Option(min=1, help="Copies of the cell along each periodic direction.")
    ] = 1,
    threads: Annotated[
        int,
        typer.Option(min=1, max=4096, envvar="OMP_NUM_THREADS", help="The number of CPU threads."),
    ] = 1,
    device: DeviceOption = "auto",
    seconds: Annotated[float, typer.Option(min=0, max=3600, help="How long to measure.")] = 3.0,
    timestep: Annotated[
        float, typer.Option(min=0, max=100, help="The time step in fs, for the ns per day.")
    ] = 1.0,
) -> None:
    """Time a model's energy and forces, neighbour search included."""
    with user_facing():
        from torchmlip.data.structures import read_structure
        from torchmlip.deployment.model import load
        from torchmlip.deployment.timing import benchmark

        loaded, atoms = load(model, device), read_structure(structure, repeat)
        found = benchmark(loaded, atoms, threads, seconds, timestep)
        print(json.dumps(found) if as_json else BENCH_TEXT.format(**found))
        for advice in found["advice"]:
            logging.getLogger("torchmlip").warning(advice)


app.command()(setting_up.doctor)
app.command()(setting_up.build_plugin)
