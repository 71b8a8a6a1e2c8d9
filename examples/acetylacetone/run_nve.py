"""Run a model at constant energy in ASE, from the first frame of a file, and print the drift."""

import argparse
from pathlib import Path

import ase.io
import numpy as np
from ase import units
from ase.md.verlet import VelocityVerlet
from torchmlip.ase import MLIPCalculator

TIMESTEP, KELVIN = 0.5, 300  # fs; hydrogen needs short steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("frames", type=Path)
    parser.add_argument("--picoseconds", type=float, default=5)
    arguments = parser.parse_args()
    atoms = ase.io.read(arguments.frames, 0)
    atoms.calc = MLIPCalculator(arguments.model)
    spreads = np.sqrt(units.kB * KELVIN * atoms.get_masses())[:, None]
    atoms.set_momenta(spreads * np.random.default_rng(0).normal(size=(len(atoms), 3)))

    steps = round(1000 * arguments.picoseconds / TIMESTEP)
    states = VelocityVerlet(atoms, TIMESTEP * units.fs).irun(steps)
    records = [(atoms.get_total_energy(), atoms.get_temperature()) for _ in states]
    energies, temperatures = np.transpose(records)
    energies = 1000 * (energies - energies[0]) / len(atoms)
    drift = np.polyfit(np.arange(len(energies)) * TIMESTEP / 1000, energies, 1)[0]
    print(
        f"NVE at {temperatures.mean():.0f} K for {arguments.picoseconds:g} ps: drift {drift:.5f} "
        f"meV/atom/ps, fluctuation {energies.std():.4f} meV/atom"
    )


if __name__ == "__main__":
    main()
