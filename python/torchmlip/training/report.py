"""The report: one self-contained page of errors, checks, learning curves and parity plots."""

from collections.abc import Mapping, Sequence
from typing import Any

from ase.data import atomic_numbers

from torchmlip.data.metrics import QUANTITIES, WORST_FRAMES, Errors, Evaluation, metric_rows, shown
from torchmlip.files import PathLike
from torchmlip.fitness.plots import check_figure
from torchmlip.fitness.verdict import is_fit
from torchmlip.pages import as_image, paragraph, table, write_page
from torchmlip.training.assessment import Assessment
from torchmlip.training.plots import PLOTTED, learning_curves, parity_plots, residual_plots

MOST_TYPES = 50


def write_report(
    path: PathLike,
    title: str,
    metadata: Mapping[str, Any],
    sets: Mapping[str, Evaluation],
    history: Sequence[Mapping[str, float]] = (),
    assessment: Assessment | None = None,
) -> None:
    opening = paragraph(
        f"{metadata['architecture']}, {metadata['parameters']:,} parameters, {metadata['dtype']}, "
        f"cutoff {metadata['cutoff']} Å, elements {', '.join(metadata['elements'])}"
    )
    notes = checks = ""
    if assessment is not None:
        verdicts = assessment.verdicts
        opening += paragraph(assessment.conclusion, is_alarm=not is_fit(verdicts))
        notes = "".join(map(paragraph, assessment.notes))
        checks = table(("Check", "Result", "Finding"), [verdict[:3] for verdict in verdicts])
        checks += as_image(check_figure(verdicts), "The dimers and the scaled structure")
    sections = {
        "Errors": overall(sets) + notes,
        "Quick checks": checks,
        "Learning curves": as_image(learning_curves(history), "Learning curves"),
        "Predictions against labels": as_image(parity_plots(sets), "Parity plots"),
        "Residuals": as_image(residual_plots(sets), "Residuals against labels"),
        "Force RMSE by element, meV/Å": by_element(sets),
        "RMSE by configuration type": by_type(sets),
        "The worst frames": worst_frames(sets),
    }
    write_page(path, title, opening, sections)


def rmse(errors: Errors | None, quantity: str) -> str:
    value = None if errors is None else errors.metrics().get(f"{quantity}_rmse")
    return "" if value is None else shown(quantity, value)


def heading(quantity: str) -> str:
    return f"{QUANTITIES[quantity].title}, {QUANTITIES[quantity].unit}"


def overall(sets: Mapping[str, Evaluation]) -> str:
    rows = [
        (name, str(found.total.frames), *row)
        for name, found in sets.items()
        for row in metric_rows(found.total.metrics())
    ]
    return table(("Set", "Frames", "Quantity", "MAE", "RMSE", "Unit"), rows, (1, 3, 4))


def by_element(sets: Mapping[str, Evaluation]) -> str:
    present = {element for found in sets.values() for element in found.by_element}
    rows = [
        (element, *(rmse(found.by_element.get(element), "force") for found in sets.values()))
        for element in sorted(present, key=atomic_numbers.__getitem__)
    ]
    return table(("Element", *sets), rows, range(1, 1 + len(sets)))


def by_type(sets: Mapping[str, Evaluation]) -> str:
    groups = [(kind, name, x) for name, found in sets.items() for kind, x in found.by_type.items()]
    if not any(kind for kind, _, _ in groups):
        return ""
    largest = sorted(groups, key=lambda group: -group[2].frames)[: MOST_TYPES * len(sets)]
    present = [quantity for quantity in PLOTTED if any(quantity in x.sums for *_, x in groups)]
    order = list(sets)
    rows = [
        (kind or "(none)", name, str(x.frames), *(rmse(x, quantity) for quantity in present))
        for kind, name, x in sorted(largest, key=lambda group: (group[0], order.index(group[1])))
    ]
    note = f"<p>The {len(rows)} largest of {len(groups)} groups.</p>" * (len(rows) < len(groups))
    titles = ("Type", "Set", "Frames", *map(heading, present))
    return table(titles, rows, range(2, len(titles))) + note


def worst_frames(sets: Mapping[str, Evaluation]) -> str:
    tables = []
    for quantity in ("force", "energy_per_atom"):
        found = [(*x, name) for name, of_set in sets.items() for x in of_set.worst[quantity]]
        rows = [
            (shown(quantity, error), name, origin + (f" ({kind})" if kind else ""))
            for error, origin, kind, name in sorted(found, reverse=True)[:WORST_FRAMES]
        ]
        title, unit, *_ = QUANTITIES[quantity]
        tables.append(table((f"{title} RMSE, {unit}", "Set", "Frame"), rows, [0]))
    return "".join(tables)
