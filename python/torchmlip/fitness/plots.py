"""The curves of the checks."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmlip.fitness.verdict import Curves, Verdict

AXES = {
    "dimers": ("Distance, Å", "Energy of two atoms, eV"),
    "volume": ("Scale of all lengths", "Energy above the lone atoms, eV/atom"),
    "recoil": ("Time, fs", "Total energy, eV"),
    "drift": ("Time, ps", "Total energy, meV/atom"),
    "heat": ("Time, ps", "Potential energy, meV/atom"),
    "npt": ("Time, ps", "Density, g/cm³"),
}
COLUMNS = 3
MOST_LABELS = 15


def check_figure(verdicts: Sequence[Verdict]) -> Figure:
    """The dimers are drawn twice: around their bonds, and all the way up."""
    panels = [(x, is_whole) for x in verdicts if x.curves for is_whole in views_of(x)]
    rows = -(-len(panels) // COLUMNS)
    figure = Figure(figsize=(3.6 * COLUMNS, 3.1 * max(rows, 1)), layout="constrained")
    for place, (verdict, is_whole) in enumerate(panels, 1):
        axes, curves = figure.add_subplot(rows, COLUMNS, place), verdict.curves or {}
        for label, curve in curves.items():
            axes.plot(*curve, label=label, linewidth=1)
        across, up = AXES[verdict.name]
        axes.set(title=f"{verdict.name}: {verdict.status}", xlabel=across, ylabel=up)
        if is_whole:
            axes.set_yscale("symlog", linthresh=1)
            axes.set_title("dimers, at short range")
        elif verdict.name in ("dimers", "volume"):
            show_the_well(axes, curves)
        if verdict.name == "dimers" and not is_whole and len(curves) <= MOST_LABELS:
            axes.legend(ncols=2, fontsize="small")
    return figure


def views_of(verdict: Verdict) -> list[bool]:
    return [False, True] if verdict.name == "dimers" else [False]


def show_the_well(axes: Axes, curves: Curves) -> None:
    lowest = min(np.nan_to_num(energies).min() for _, energies in curves.values())
    depth = float(np.clip(-lowest, 0.5, 20))
    axes.set_ylim(-1.15 * depth, 1.5 * depth)
    axes.axhline(0, color="grey", linewidth=0.6)
