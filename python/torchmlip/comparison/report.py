"""A comparison as text, and as a page with its curves."""

import numpy as np
from matplotlib.figure import Figure

from torchmlip.comparison.diffusion import Diffusion
from torchmlip.comparison.distances import difference
from torchmlip.comparison.measures import Comparison
from torchmlip.files import PathLike
from torchmlip.pages import as_image, paragraph, table, write_page

COLUMNS, MOST_PANELS = 3, 15
DIFFUSION_TITLES = ("Diffusivity, 10⁻⁹ m²/s", "Trajectory", "Reference")


def function_name(found: Comparison) -> str:
    return "h(r)" if found.distributions.is_molecule else "g(r)"


def verdict(found: Comparison) -> str:
    stability, (_, interval, skip) = found.stability, found.trajectory
    if not stability.cause:
        time = f", {(stability.frames - 1) * interval:.4g} ps" if interval else ""
        return f"Stable for all {stability.frames} frames{time}."
    first = skip + stability.frames
    time = f", after {first * interval:.4g} ps" if interval else ""
    return f"UNSTABLE from frame {first} (counted from 0){time}. {stability.cause}"


def structure_table(found: Comparison) -> list[tuple[str, ...]]:
    unit = "" if found.distributions.is_molecule else ", Å"
    noise = [""] * len(found.names) if found.noise is None else [f"{x:.3f}" for x in found.noise]
    errors = [f"{x:.3f}" for x in difference(*found.curves)]
    titles = (f"{function_name(found)} of", f"Error{unit}", f"Reference's noise{unit}")
    return [titles, *zip(found.names, errors, noise, strict=True)]


def diffusion_table(found: Comparison) -> list[tuple[str, ...]]:
    def cell(of: Diffusion | None) -> str:
        spread = f" ± {1e9 * of.uncertainty:.2g}" if of and np.isfinite(of.uncertainty) else ""
        return f"{1e9 * of.coefficient:.3g}{spread}" if of else ""

    own, other = found.diffusion
    rows = [(name, cell(own.get(name)), cell(other.get(name))) for name in own | other]
    return [DIFFUSION_TITLES, *rows] if rows else []


def as_text(found: Comparison) -> str:
    lines = [verdict(found)]
    for rows in filter(None, (structure_table(found), diffusion_table(found))):
        lines += ["", *(f"{a:<24}{b:>18}{c:>24}".rstrip() for a, b, c in rows)]
    return "\n".join(lines + [""] * bool(found.notes) + found.notes)


def structure_figure(found: Comparison) -> Figure:
    """All atoms first, and then the pairs that differ most."""
    worst = np.argsort(-difference(*found.curves)[:-1])[: MOST_PANELS - 1]
    shown = [len(found.names) - 1, *sorted(worst)] if len(worst) > 1 else [0]
    columns = min(COLUMNS, len(shown))
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(max(6, 3.6 * columns), 2.8 * rows), layout="constrained")
    for place, pair in enumerate(shown, 1):
        axes, radii = figure.add_subplot(rows, columns, place), found.distributions.radii
        axes.plot(radii, found.curves[1][pair], color="black", label="Reference")
        axes.plot(radii, found.curves[0][pair], linewidth=1.2, label="Trajectory")
        axes.set(title=found.names[pair], xlabel="Distance, Å", ylabel=function_name(found))
    figure.axes[0].legend(frameon=False)
    return figure


def stability_figure(found: Comparison) -> Figure:
    figure, (_, interval, skip) = Figure(figsize=(6, 2.8), layout="constrained"), found.trajectory
    stability, axes = found.stability, figure.add_subplot()
    axes.plot((skip + np.arange(len(stability.values))) * (interval or 1), stability.values)
    axes.axhline(stability.threshold, color="grey", linestyle="--")
    axes.set(title=stability.measure, xlabel="Time, ps" if interval else "Frame", ylabel="Å")
    axes.set_ylim(bottom=0)
    return figure


def diffusion_figure(found: Comparison) -> Figure:
    figure, (own, other) = Figure(figsize=(6, 3.2), layout="constrained"), found.diffusion
    for index, name in enumerate(own | other):
        axes = figure.gca()
        for of, label, style in ((own, name, "-"), (other, f"{name}, reference", "--")):
            if name in of:
                axes.plot(of[name].times, of[name].squares, f"C{index % 10}{style}", label=label)
        axes.set(xlabel="Time, ps", ylabel="Mean squared displacement, Å²")
        axes.legend(frameon=False)
    return figure


def write_report(path: PathLike, found: Comparison) -> None:
    def tabled(rows: list[tuple[str, ...]]) -> str:
        return table(rows[0], rows[1:], (1, 2)) if rows else ""

    opening = paragraph(verdict(found), is_alarm=bool(found.stability.cause))
    sections = {
        "Structure": tabled(structure_table(found))
        + as_image(structure_figure(found), "Distributions of distances"),
        "Stability": as_image(stability_figure(found), found.stability.measure),
        "Diffusion": tabled(diffusion_table(found))
        + as_image(diffusion_figure(found), "Mean squared displacements"),
    }
    title = f"{found.trajectory.path} against {found.reference.path}"
    write_page(path, title, opening + "".join(map(paragraph, found.notes)), sections)
