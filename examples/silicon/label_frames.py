"""Write silicon frames labelled by LAMMPS's Stillinger-Weber potential, as a stand-in for DFT.

Usage: python label_frames.py FRAMES.xyz [SEED]
"""

import sys
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io.extxyz import write_extxyz
from torchmlip.lammps import create

LATTICE_CONSTANTS = (5.33, 5.43, 5.53)  # Å
TEMPERATURES = (300, 900, 1500, 2400, 4500)  # K; the last melts the crystal
FRAMES_PER_STATE = 8


def sample(lattice_constant: float, temperature: float, seed: int) -> Iterator[Atoms]:
    lammps = create(["-screen", "none", "-log", "none"])
    lammps.commands_string(f"""
        units metal
        atom_modify map yes
        lattice diamond {lattice_constant}
        region box block 0 2 0 2 0 2
        create_box 1 box
        create_atoms 1 box
        mass 1 28.0855
        pair_style sw
        pair_coeff * * "{files("lammps") / "share/lammps/potentials/Si.sw"}" Si
        compute virial all pressure NULL virial
        thermo_style custom pe c_virial[*]
        velocity all create {2 * temperature} {seed}
        fix nvt all nvt temp {temperature} {temperature} 0.1
    """)
    for _ in range(FRAMES_PER_STATE):
        lammps.command("run 300")
        positions, forces = (np.reshape(lammps.gather_atoms(name, 1, 3), (-1, 3)) for name in "xf")
        pressure = np.array([lammps.last_thermo()[f"c_virial[{k}]"] for k in (1, 2, 3, 6, 5, 4)])
        atoms = Atoms("Si64", positions, cell=[2 * lattice_constant] * 3, pbc=True)
        atoms.info["labelled_by"] = "LAMMPS_Stillinger-Weber"
        atoms.calc = SinglePointCalculator(
            atoms, energy=lammps.get_thermo("pe"), forces=forces, stress=-pressure * units.bar
        )
        yield atoms
    lammps.close()


def main(path: str, seed: str = "1") -> None:
    states = [(constant, kelvin) for constant in LATTICE_CONSTANTS for kelvin in TEMPERATURES]
    frames = [
        atoms
        for index, state in enumerate(states)
        for atoms in sample(*state, seed=100 * int(seed) + index + 1)
    ]
    with Path(path).open("w") as file:  # ase.io.write would warn that LAMMPS has imported mpi4py
        write_extxyz(file, frames)
    print(f"Wrote {len(frames)} frames to {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
