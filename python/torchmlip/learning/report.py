"""What `mlip learn` says: a line for each round, its conclusion, and the report."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from torchmlip.fitness.plots import check_figure
from torchmlip.fitness.verdict import Verdict
from torchmlip.learning.budget import TELLING_STEPS
from torchmlip.learning.journal import Journal, Round
from torchmlip.pages import as_image, paragraph, table, write_page

ENDINGS = {
    None: "The run has not ended yet.",
    "converged": "It ended because new frames were predicted well, twice in a row.",
    "labels": "It ended because learn.max_labels was spent.",
    "time": "It ended because learn.max_minutes was spent.",
    "stalled": "It ended because two rounds gave no new label: the runs broke down at once, or the "
    "calculations failed.",
}
ERRORS = {  # in thousandths
    "force_rmse": "Force RMSE, meV/Å",
    "force_max": "Largest force error, meV/Å",
    "energy_per_atom_rmse": "Energy RMSE, meV/atom",
}


def explored(past: Round) -> tuple[float, int]:
    """In ps, and the number of runs that were stopped."""
    runs = past.excursions
    return sum(run.picoseconds for run in runs), sum(bool(run.stopped) for run in runs)


def round_line(current: Round, journal: Journal) -> str:
    labels = f"{current.labelled} label(s)" + f", {current.failed} failed" * bool(current.failed)
    start = f"{journal.seconds / 60:5.1f} min  Round {current.number}: "
    if current.number == 0:
        return f"{start}{labels} for the seeds"
    picoseconds, stopped = explored(current)
    runs = f"{picoseconds:.3g} ps in {len(current.excursions)} runs, {stopped} stopped"
    line = f"{start}{runs}; {labels}"
    if current.errors:
        line += f", predicted to {1e3 * current.errors['force_rmse']:.1f} meV/Å"
    return line


def conclusion(journal: Journal) -> list[str]:
    labels = sum(past.labelled for past in journal.rounds)
    lines = [
        f"{labels} frames were labelled in {journal.seconds / 60:.1f} minutes. "
        + ENDINGS[journal.ending]
    ]
    if tested := [past for past in journal.rounds if past.errors]:
        error, tolerance = (
            tested[-1].errors["force_rmse"],
            journal.config["learn"]["force_tolerance"],
        )
        lines.append(
            f"Before they were trained on, the last new frames had a force RMSE of "
            f"{1e3 * error:.1f} meV/Å. The aim is {1e3 * tolerance:g}."
        )
    else:
        lines.append("No frame of a run was labelled, so the model's errors are unknown.")
    last = journal.rounds[-1].excursions
    for reason, count in Counter(run.stopped for run in last if run.stopped).items():
        lowest = min(run.kelvin for run in last if run.stopped == reason)
        lines.append(
            f"In the last round, {count} of {len(last)} runs stopped, from {lowest:.0f} K on. "
            f"In each, {reason}."
        )
    if journal.ending in ("labels", "time"):
        lines.append(
            f"It has not converged. That takes two rounds in a row below the aim, in which no run "
            f"is stopped and each has time for {TELLING_STEPS} steps. To go on, raise the budget "
            "and add --resume."
        )
    return lines


def verdict_line(journal: Journal) -> str:
    if failed := [check["name"] for check in journal.checks if check["status"] == "fail"]:
        return f"This model is NOT FIT for dynamics. It fails these checks: {', '.join(failed)}."
    return "No check failed." if journal.fit else "The checks are undecided: a run was too short."


def summary(journal: Journal) -> dict[str, Any]:
    rounds = [
        x.model_dump(include={"labelled", "failed", "errors", "excursions"}) for x in journal.rounds
    ]
    return {
        "ending": journal.ending,
        "labels": sum(past.labelled for past in journal.rounds),
        "minutes": journal.seconds / 60,
        "rounds": rounds,
        "fit": journal.fit,
        "checks": journal.checks,
    }


def error_figure(journal: Journal) -> Figure:
    figure, tested = (
        Figure(figsize=(10.2, 3.1), layout="constrained"),
        [x for x in journal.rounds if x.errors],
    )
    for place, (key, title) in enumerate(ERRORS.items() if tested else (), 1):
        axes = figure.add_subplot(1, len(ERRORS), place)
        axes.semilogy([x.number for x in tested], [1e3 * x.errors[key] for x in tested], "o-")
        axes.set(xlabel="Round", ylabel=title)
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        axes.yaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if key == "force_rmse" and (aim := journal.config["learn"]["force_tolerance"]):
            axes.axhline(1e3 * aim, color="grey", linestyle="--", linewidth=0.8)
    return figure


def exploration_figure(journal: Journal) -> Figure:
    runs = [(past.number, run) for past in journal.rounds for run in past.excursions]
    panels = {
        "picoseconds": "Length of the run, ps",
        "energy": "Energy at its end, eV/atom",
        "density": "Density at its end, g/cm³",
    }
    panels = {k: x for k, x in panels.items() if any(getattr(run, k) for _, run in runs)}
    figure = Figure(figsize=(3.4 * len(panels) + 0.5, 3.1), layout="constrained")
    for place, (key, title) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, len(panels), place, xlabel="Temperature, K", ylabel=title)
        for is_stopped, marker in ((True, "x"), (False, "o")):
            shown = [(n, x) for n, x in runs if bool(x.stopped) == is_stopped and getattr(x, key)]
            points = axes.scatter(
                [run.kelvin for _, run in shown],
                [getattr(run, key) for _, run in shown],
                s=18,
                c=[number for number, _ in shown],
                marker=marker,
                vmin=1,
                vmax=max(len(journal.rounds) - 1, 2),
            )
        if place == len(panels):
            figure.colorbar(points, label="Round", ticks=MaxNLocator(integer=True))
    return figure


def span(values: Sequence[float | None]) -> str:
    known = sorted(value for value in values if value is not None)
    return " to ".join(dict.fromkeys(f"{x:.4g}" for x in known[:1] + known[-1:]))


def write_report(path: Path, journal: Journal, verdicts: Sequence[Verdict]) -> None:
    errors, explorations = [], []
    for past in journal.rounds:
        found = [f"{1e3 * past.errors[key]:.1f}" if past.errors else "" for key in ERRORS]
        errors.append([*map(str, (past.number, past.labelled, past.failed)), *found])
        if runs := past.excursions:
            stops = Counter(run.stopped for run in runs if run.stopped)
            explorations.append(
                [
                    str(past.number),
                    str(len(runs)),
                    f"{explored(past)[0]:.3g}",
                    span([run.kelvin for run in runs]),
                    span([run.pressure for run in runs]),
                    f"{max(run.extrapolation for run in runs):.1f}",
                    "; ".join(f"{count}: {reason}" for reason, count in stops.items()),
                ]
            )
    titles = ["Round", "Runs", "ps", "K", "GPa", "Largest extrapolation", "Stopped runs"]
    sections = {
        "Errors on new frames": paragraph(
            "Each round's frames, as the model before predicted them. They were picked as the "
            "most uncertain, so a usual frame has smaller errors."
        )
        + as_image(error_figure(journal), "The errors by round")
        + table(["Round", "Labels", "Failed", *ERRORS.values()], errors, range(6)),
        "What was explored": paragraph("Each point is a run. A cross is one that was stopped.")
        + as_image(exploration_figure(journal), "The runs by temperature")
        + table(titles, explorations, range(6)),
    }
    opening = "".join(map(paragraph, conclusion(journal)))
    if verdicts:
        opening += paragraph(verdict_line(journal), not journal.fit)
        rows = [[verdict.name, verdict.status, verdict.summary] for verdict in verdicts]
        curves = as_image(check_figure(verdicts), "The curves of the checks")
        sections["mlip check"] = table(["Check", "Result", "Found"], rows) + curves
    write_page(path, f"Learning from {journal.config['learn']['calculator']}", opening, sections)
