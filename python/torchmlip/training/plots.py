"""The report's figures."""

import base64
import io
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from torchmlip.data.metrics import Evaluation

PLOTTED = {
    "energy_per_atom": ("Energy", "eV/atom"),
    "force": ("Force", "eV/Å"),
    "stress": ("Stress", "eV/Å³"),
}


def as_image(figure: Figure, description: str) -> str:
    """An HTML element that holds the picture itself; nothing for an empty figure."""
    if not figure.axes:
        return ""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'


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


def parity_plots(sets: Mapping[str, Evaluation]) -> Figure:
    quantities = [q for q in PLOTTED if any(q in found.points for found in sets.values())]
    figure = row_of_axes(len(quantities))
    for axes, quantity in zip(figure.axes, quantities, strict=True):
        for number, (name, found) in enumerate(sets.items()):
            if quantity in found.points:
                points = found.points[quantity].values()
                axes.plot(*points, ".", markersize=3, label=name, color=f"C{number}")
        corner = axes.get_xlim()[0]
        axes.axline((corner, corner), slope=1, color="grey", linewidth=0.8)
        title, unit = PLOTTED[quantity]
        axes.set(title=title, xlabel=f"Label, {unit}", ylabel=f"Prediction, {unit}")
        axes.locator_params(nbins=4)
        axes.ticklabel_format(useOffset=False)
        axes.tick_params("x", labelrotation=20)  # absolute energies have many digits
        axes.legend(loc="upper left", markerscale=3)
    return figure
