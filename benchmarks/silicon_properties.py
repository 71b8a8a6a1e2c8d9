"""Silicon's lattice constant, elastic constants and vacancy energy, from LAMMPS and from frames.

`python silicon_properties.py MODEL.pt` prints them beside those of DFT and of two SNAP potentials.
"""

import re
import sys
import tempfile
from importlib.resources import files
from pathlib import Path

import ase.io
import numpy as np
import torchmlip.lammps
from ase import Atoms
from ase.calculators.lammpslib import LAMMPSlib
from ase.calculators.singlepoint import SinglePointCalculator
from ase.neighborlist import neighbor_list
from ase.units import GPa
from trainings import print_table
from workloads import DATA, HERE, output_of

SNAPS = {"SNAP": "Si_Zuo_JPCA2020", "Quadratic SNAP": "Si_Zuo_JPCA2020.quadratic"}
COLD = 0.2  # eV per atom above the crystal; the vacancy frames name each other's temperatures


def snap_lines(name: str) -> list[str]:
    stem = files("lammps") / "share/lammps/potentials" / name
    return ["pair_style snap", f'pair_coeff * * "{stem}.snapcoeff" "{stem}.snapparam" Si']


def last_numbers(example: str, pair_lines: list[str]) -> list[float]:
    """Of the closing line of one of our LAMMPS inputs, run with another pair style."""
    text = (HERE.parent / "examples/lammps" / example).read_text()
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, example)
        script.write_text(re.sub("pair_style.*\npair_coeff.*", "\n".join(pair_lines), text))
        printed = output_of("lmp", "-in", script, "-log", "none")
    return [float(word) for word in re.findall(r"(?<= )-?\d[\d.]*", printed.splitlines()[-2])]


def relabelled(frames: list[Atoms], pair_lines: list[str]) -> list[Atoms]:
    torchmlip.lammps.create(["-screen", "none", "-log", "none"]).close()  # makes the style known
    calculator = LAMMPSlib(lmpcmds=pair_lines, atom_types={"Si": 1}, log_file=None)
    copies = [frame.copy() for frame in frames]
    for atoms in copies:
        energy, forces = calculator.get_potential_energy(atoms), calculator.get_forces(atoms)
        atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=forces)
    return copies


def described(frames: list[Atoms], words: str) -> list[Atoms]:
    return [frame for frame in frames if frame.info["description"].endswith(words)]


def optical_stiffness(warm: list[Atoms]) -> float:
    """In eV/Å²: an atom's force over its shift when the two sublattices move apart."""
    shifts, forces = [], []
    for frame in warm:
        bonds = neighbor_list("D", frame, 3.0).reshape(len(frame), 4, 3)
        signs = np.sign(bonds.prod(2).sum(1, keepdims=True))  # of the two sublattices
        shifts.append(-0.5 * (signs * bonds.mean(1)).mean(0))
        forces.append((signs * frame.get_forces()).mean(0))
    return -np.vdot(forces, shifts) / np.vdot(shifts, shifts)


def implied_elasticity(frames: list[Atoms]) -> list[float]:
    """The lattice constant, C11, C12 and C44, from the least strained frames."""
    [crystal] = described(frames, "Ground state crystal")
    [short], [long] = (described(frames, f"mode 0, strain {sign}0.02") for sign in ("-", ""))
    strain = (long.cell[0, 0] - short.cell[0, 0]) / crystal.cell[0, 0]
    c11, c12 = (long.get_stress() - short.get_stress())[:2] / strain
    lattice = crystal.cell[0, 0] / 2 * (1 - crystal.get_stress()[0] / (c11 + 2 * c12))
    # The sheared frame is not relaxed. Its forces and the stiffness give what that would gain.
    [sheared] = described(frames, "mode 3, strain 0.02")
    shear = sheared.cell[1, 0] / crystal.cell[1, 1]
    stiffness = optical_stiffness(described(frames, "normal structure at 300 K"))
    relief = np.square(sheared.get_forces()).sum() / (stiffness * crystal.get_volume() * shear**2)
    return [lattice, c11 / GPa, c12 / GPa, (sheared.get_stress()[5] / shear - relief) / GPa]


def implied_vacancy(frames: list[Atoms]) -> str:
    """The cold vacancy frames against the crystal's at 300 K, each less its thermal energy.

    That is taken to grow with the squared forces, by the factor that the crystal's frames show.
    """
    [crystal] = described(frames, "Ground state crystal")
    per_atom = crystal.get_potential_energy() / len(crystal)

    def excess_and_squares(group: list[Atoms]) -> np.ndarray:
        excess = [frame.get_potential_energy() - len(frame) * per_atom for frame in group]
        return np.array([excess, [np.square(frame.get_forces()).sum() for frame in group]])

    warm = excess_and_squares(described(frames, "normal structure at 300 K")).mean(1)
    excess, squares = excess_and_squares([f for f in frames if f.info.get("is_cold_vacancy")])
    energies = excess - squares * warm[0] / warm[1]
    return f"{energies.mean():.2f} ± {energies.std(ddof=1) / len(energies) ** 0.5:.2f}"


def rows(model: Path) -> list[list[str]]:
    """With the titles first."""
    train, test = (ase.io.read(DATA / f"mlearn-si/{name}.xyz", ":") for name in ("train", "test"))
    frames = train + test
    lowest = min(frame.get_potential_energy() / len(frame) for frame in frames)
    for frame in frames:
        is_cold = frame.get_potential_energy() / len(frame) < lowest + COLD
        frame.info["is_cold_vacancy"] = is_cold and frame.info["config_type"] == "Vacancy"

    def elasticity(lattice: float, *constants: float) -> list[str]:
        return [f"{lattice:.3f}", *(f"{constant:.0f}" for constant in constants)]

    titles = ["a, Å", "C11, GPa", "C12, GPa", "C44, GPa", "Vacancy, relaxed, eV"]
    table = [
        ["Silicon", *titles, "Vacancy, from the frames, eV", "Test RMSE, meV/Å"],
        ["DFT frames", *elasticity(*implied_elasticity(frames)), "", implied_vacancy(frames), ""],
    ]
    potentials = {str(model): ["pair_style mlip", f'pair_coeff * * "{model.resolve()}" Si']}
    for name, lines in (potentials | {k: snap_lines(x) for k, x in SNAPS.items()}).items():
        copies = relabelled(frames, lines)
        pairs = zip(test, copies[len(train) :], strict=True)
        errors = np.concatenate([dft.get_forces() - own.get_forces() for dft, own in pairs])
        table.append(
            [
                name,
                *elasticity(*last_numbers("in.elastic", lines)),
                f"{last_numbers('in.vacancy', lines)[-1]:.2f}",
                implied_vacancy(copies),
                f"{1000 * np.square(errors).mean() ** 0.5:.0f}",
            ]
        )
    return table


if __name__ == "__main__":
    print_table(rows(Path(sys.argv[1])))
