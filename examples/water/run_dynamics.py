"""Run water in LAMMPS and OpenMM at once, and compare its structure with that of the DFT frames."""

import argparse
import shutil
import subprocess
from pathlib import Path

import ase.io
import numpy as np
import openmm
from ase import Atoms
from matplotlib.figure import Figure
from openmm import app, unit
from torchmlip.openmm import create_system

STEPS_PER_PICOSECOND, INTERVAL, KELVIN = 2000, 20, 330  # as in in.nvt
BROKEN = 1.3  # Å; a bond is near 0.98, and a hydrogen bond near 1.8
BINS = np.arange(2.0, 6.2, 0.04)


def run_openmm(model: Path, start: Atoms, steps: int) -> list[Atoms]:
    topology = app.Topology()
    residue = topology.addResidue("ALL", topology.addChain())
    for symbol in start.symbols:
        topology.addAtom(symbol, app.Element.getBySymbol(symbol), residue)
    topology.setPeriodicBoxVectors(start.cell.array * unit.angstrom)
    integrator = openmm.LangevinMiddleIntegrator(KELVIN, 2, 1 / STEPS_PER_PICOSECOND)
    integrator.setRandomNumberSeed(1)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(create_system(model, topology), integrator, platform)
    context.setPositions(start.positions * unit.angstrom)
    context.setVelocitiesToTemperature(KELVIN, 1)
    frames = []
    for _ in range(steps // INTERVAL):
        integrator.step(INTERVAL)
        positions = context.getState(getPositions=True).getPositions(asNumpy=True)
        frames.append(Atoms(start.numbers, positions / unit.angstrom, cell=start.cell, pbc=True))
    return frames


def distances(frame: Atoms, first: str, second: str) -> np.ndarray:
    """[first, second], to the nearest image in a rectangular box."""
    box = frame.cell.lengths()
    vectors = (
        frame.positions[frame.symbols == first, None] - frame.positions[frame.symbols == second]
    )
    return np.linalg.norm(vectors - box * np.round(vectors / box), axis=2)


def radial_distribution(frames: list[Atoms]) -> np.ndarray:
    counts = np.mean([np.histogram(distances(f, "O", "O"), BINS)[0] for f in frames], axis=0)
    oxygens = frames[0].symbols.count("O")
    shells = 4 / 3 * np.pi * np.diff(BINS**3)
    return counts * frames[0].get_volume() / (oxygens * (oxygens - 1) * shells)


def first_peak(radii: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The top of a parabola through the five bins around the highest."""
    near = np.abs(radii - radii[values.argmax()]) < 0.1
    parabola = np.polynomial.Polynomial.fit(radii[near], values[near], 2)
    places, heights = parabola.linspace(1000)  # few frames may give one that has no top
    return places[heights.argmax()], heights.max()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("frames", type=Path, help="The runs start from the first one.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--picoseconds", type=float, default=20)
    arguments = parser.parse_args()
    folder, runs = arguments.folder, {"DFT": ase.io.read(arguments.frames, ":")}
    start, steps = runs["DFT"][0], round(arguments.picoseconds * STEPS_PER_PICOSECOND)
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(arguments.model, folder / "model.pt")
    start.wrap()
    ase.io.write(folder / "start.data", start, "lammps-data", masses=True, specorder=["H", "O"])

    script = Path(__file__).absolute().with_name("in.nvt")
    command = ["lmp", "-in", str(script), "-var", "steps", str(steps), "-screen", "none"]
    with subprocess.Popen(command, cwd=folder) as lammps:
        runs["OpenMM"] = run_openmm(arguments.model, start, steps)
    if lammps.returncode != 0:
        parser.exit(1, f"LAMMPS failed; see {folder / 'log.lammps'}\n")
    runs["LAMMPS"] = ase.io.read(folder / "lammps.dump", "1:", format="lammps-dump-text")

    radii, axes = (BINS[1:] + BINS[:-1]) / 2, Figure((6, 3.6), layout="constrained").subplots()
    owners = distances(start, "H", "O").argmin(1)[:, None]
    for name, frames in runs.items():
        is_run = name != "DFT"
        values = radial_distribution(frames[len(frames) // 10 * is_run :])
        axes.plot(radii, values, label=name, color=None if is_run else "black")
        print(
            "{}: first O-O peak at {:.3f} Å, height {:.2f}".format(name, *first_peak(radii, values))
        )
        if is_run:
            bonds = [np.take_along_axis(distances(f, "H", "O"), owners, 1) for f in frames]
            broken = (np.max(bonds, axis=0) > BROKEN).sum()
            print(f"{name}: {broken} O-H bonds broke; the longest was {np.max(bonds):.2f} Å")
    axes.set(xlabel="O–O distance, Å", ylabel="g(r)")
    axes.legend(frameon=False)
    axes.figure.savefig(folder / "water.png", dpi=110)


if __name__ == "__main__":
    main()
