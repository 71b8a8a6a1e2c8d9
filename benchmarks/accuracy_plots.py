"""The two figures of docs/accuracy.md."""

from itertools import cycle
from pathlib import Path

import ase.io
import numpy as np
import torchmlip
from ase import Atoms
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter
from workloads import DATA


def error_against_time(points: dict[str, tuple[float, ...]], path: Path) -> None:
    """Each point is µs per atom-step, then the force RMSE at 300 and at 600 K."""
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    titles = ("At 300 K, as in training", "At 600 K")
    for column, (axes, title) in enumerate(zip(figure.subplots(1, 2), titles, strict=True)):
        for (name, (time, *errors)), marker in zip(points.items(), cycle("oxs^Dv")):
            style = {"markersize": 9, "markeredgewidth": 2, "fillstyle": "none"}  # some coincide
            axes.plot(time, errors[column], marker, label=None if column else name, **style)
        axes.set(title=title, xscale="log", xlabel="µs per atom-step, one core")
        axes.set(ylabel="Force RMSE, meV/Å", ylim=(0, 1.1 * axes.get_ylim()[1]))
        low, high = axes.get_xlim()
        axes.set_xticks([x for x in (10, 20, 50, 100, 200, 500, 1000) if low < x < high])
        axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=len(points), frameon=False, handletextpad=0)
    figure.savefig(path, dpi=110)


def transfer_coordinate(atoms: Atoms) -> float:
    """The shared hydrogen's distance from one oxygen, less that from the other."""
    distances = atoms.get_all_distances()[atoms.symbols == "H"][:, atoms.symbols == "O"]
    first, second = distances[distances.sum(1).argmin()]
    return first - second


SCANS = {
    "Dihedral": ("test_dihedral.xyz", "Angle, degrees", lambda atoms: atoms.info["dihedral_angle"]),
    "Hydrogen transfer": ("test_H_transfer.xyz", "Difference of O-H, Å", transfer_coordinate),
}


def scans(models: dict[str, Path], path: Path) -> list[list[str]]:
    """Draws them, and returns a table with its titles. Each curve's lowest energy is its zero."""
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    loaded = {name: torchmlip.load(model) for name, model in models.items()}
    titles, rows = ["meV"], {name: [name] for name in ("DFT", *models)}
    for axes, (title, scan) in zip(figure.subplots(1, 2), SCANS.items(), strict=True):
        file, label, coordinate = scan
        frames = ase.io.read(DATA / "acac" / file, ":")
        energies = {"DFT": [frame.get_potential_energy() for frame in frames]}
        energies |= {name: [x.predict(f)["energy"] for f in frames] for name, x in loaded.items()}
        curves = {
            name: 1000 * (np.array(values) - min(values)) for name, values in energies.items()
        }
        places = list(map(coordinate, frames))
        for name, curve in curves.items():
            axes.plot(places, curve, "k." if name == "DFT" else "-", label=name.replace("`", ""))
            worst = np.abs(curve - curves["DFT"]).max()
            rows[name] += [f"{curve.max():,.1f}", "" if name == "DFT" else f"{worst:.1f}"]
        axes.set(title=title, xlabel=label, ylabel="Energy, meV")
        titles += [f"{title}: barrier", "Largest error"]
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=110)
    return [titles, *rows.values()]
