"""Acetylacetone's energy along its dihedral and its hydrogen transfer, for docs/accuracy.md."""

from pathlib import Path

import ase.io
import numpy as np
import torchmlip
from ase import Atoms
from matplotlib.figure import Figure
from workloads import DATA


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
