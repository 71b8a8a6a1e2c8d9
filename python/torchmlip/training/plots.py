"""The report's figures."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmlip.data.metrics import QUANTITIES, Evaluation

PLOTTED = ("energy_per_atom", "force", "stress")


def row_of_axes(count: int) -> Figure:
    figure = Figure(figsize=(3.4 * max(count, 1), 3.2), layout="constrained")
    for index in range(count):
        figure.add_subplot(1, count, index + 1)
    return figure


def learning_curves(history: Sequence[Mapping[str, float]]) -> Figure:
    titles = {"train_loss": ("Training loss", 1.0)} | {
        f"valid_{name}_rmse": (f"{title}: validation RMSE, {unit}", factor)
        for name, (title, unit, factor, _) in QUANTITIES.items()
        if name in PLOTTED
    }
    columns = [column for column in titles if history and history[0].get(column, 0) > 0]
    figure = row_of_axes(len(columns))
    for axes, column in zip(figure.axes, columns, strict=True):
        title, factor = titles[column]
        values = [factor * row[column] for row in history]
        axes.semilogy([row["epoch"] for row in history], values, ".-", markersize=3)
        axes.set_xlabel("Epoch")
        axes.set_title(title, fontsize="medium")
    return figure


def parity_plots(sets: Mapping[str, Evaluation]) -> Figure:
    figure = row_of_axes(len(labelled(sets)))
    for axes in scatter(figure, sets, as_residuals=False):
        corner = axes.get_xlim()[0]
        axes.axline((corner, corner), slope=1, color="grey", linewidth=0.8)
    return figure


def residual_plots(sets: Mapping[str, Evaluation]) -> Figure:
    figure = row_of_axes(len(labelled(sets)))
    for axes in scatter(figure, sets, as_residuals=True):
        axes.axhline(0, color="grey", linewidth=0.8)
    return figure


def labelled(sets: Mapping[str, Evaluation]) -> list[str]:
    return [name for name in PLOTTED if any(name in found.points for found in sets.values())]


def scatter(figure: Figure, sets: Mapping[str, Evaluation], as_residuals: bool) -> Iterator[Axes]:
    """Energies count from the lowest label, since absolute ones have too many digits."""
    for axes, quantity in zip(figure.axes, labelled(sets), strict=True):
        title, unit, factor, _ = QUANTITIES[quantity]
        points = {n: x.points[quantity].values() for n, x in sets.items() if quantity in x.points}
        zero = 0.0
        if quantity == "energy_per_atom":
            title, unit = "Energy above the lowest label", f"{unit}/atom"
            zero = min(x[0].min() for x in points.values())
        for name, values in points.items():
            labels, predicted = factor * (np.asarray(values) - zero)
            heights = predicted - labels if as_residuals else predicted
            color = f"C{list(sets).index(name)}"
            axes.plot(labels, heights, ".", markersize=3, label=name, color=color)
        up = "Prediction − label" if as_residuals else "Prediction"
        axes.set(title=title, xlabel=f"Label, {unit}", ylabel=f"{up}, {unit}")
        axes.locator_params(nbins=4)
        axes.legend(loc="upper left", markerscale=3)
        yield axes
