"""The report: one self-contained page with errors, learning curves and parity plots."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

from torchmlip.data.frames import Frame, Labels
from torchmlip.data.metrics import error_metrics, metric_rows, paired_values
from torchmlip.files import PathLike, replacing

Evaluated = Mapping[str, tuple[Sequence[Frame], Sequence[Labels]]]

PLOTTED = {
    "energy_per_atom": ("Energy", "eV/atom"),
    "force": ("Force", "eV/Å"),
    "stress": ("Stress", "eV/Å³"),
}
MOST_POINTS = 20_000
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse } img { max-width: 100% }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #ddd; text-align: left }
td:nth-child(2), td:nth-child(4), td:nth-child(5) { text-align: right }
"""


def write_report(
    path: PathLike,
    title: str,
    metadata: Mapping[str, Any],
    evaluated: Evaluated,
    history: Sequence[Mapping[str, float]] = (),
) -> None:
    summary = (
        f"{metadata['architecture']}, {metadata['parameters']:,} parameters, {metadata['dtype']}, "
        f"cutoff {metadata['cutoff']} Å, elements {', '.join(metadata['elements'])}"
    )
    rows = [
        table_row("td", (name, str(len(frames)), *row))
        for name, (frames, predictions) in evaluated.items()
        for row in metric_rows(error_metrics(frames, predictions))
    ]
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>',
        f"<style>{STYLE}</style><h1>{escape(title)}</h1><p>{escape(summary)}</p><h2>Errors</h2><table>",
        table_row("th", ("Set", "Frames", "Quantity", "MAE", "RMSE", "Unit")),
        *rows,
        "</table>",
        section("Learning curves", learning_curves(history)),
        section("Predictions against labels", parity_plots(evaluated)),
        "</html>",
    ]
    with replacing(path) as temporary:
        temporary.write_text("\n".join(parts), "utf-8")


def table_row(tag: str, cells: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def section(heading: str, figure: Figure) -> str:
    if not figure.axes:
        return ""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<h2>{heading}</h2><img alt="{heading}" src="data:image/png;base64,{encoded}">'


def row_of_axes(count: int) -> Figure:
    figure = Figure(figsize=(3.4 * max(count, 1), 3.2), layout="constrained")
    for index in range(count):
        figure.add_subplot(1, count, index + 1)
    return figure


def learning_curves(history: Sequence[Mapping[str, float]]) -> Figure:
    titles = {"train_loss": "Training loss"}
    titles |= {
        f"valid_{name}_rmse": f"Validation RMSE, {unit}" for name, (_, unit) in PLOTTED.items()
    }
    columns = [column for column in titles if history and history[0].get(column, 0) > 0]
    figure = row_of_axes(len(columns))
    for axes, column in zip(figure.axes, columns, strict=True):
        axes.semilogy(
            [row["epoch"] for row in history], [row[column] for row in history], ".-", markersize=3
        )
        axes.set(xlabel="Epoch", title=titles[column])
    return figure


def parity_plots(evaluated: Evaluated) -> Figure:
    sets = {name: paired_values(*pair) for name, pair in evaluated.items()}
    quantities = [q for q in PLOTTED if any(q in values for values in sets.values())]
    figure = row_of_axes(len(quantities))
    for axes, quantity in zip(figure.axes, quantities, strict=True):
        for name, values in sets.items():
            if quantity in values:
                shown = values[quantity][:, :: 1 + values[quantity].shape[1] // MOST_POINTS]
                axes.plot(*shown, ".", markersize=3, label=name)
        corner = axes.get_xlim()[0]
        axes.axline((corner, corner), slope=1, color="grey", linewidth=0.8)
        title, unit = PLOTTED[quantity]
        axes.set(title=title, xlabel=f"Label, {unit}", ylabel=f"Prediction, {unit}")
        axes.locator_params(nbins=4)
        axes.legend(loc="upper left")
    return figure
