"""Run a model of Li-P-S in LAMMPS on two ranks, and say whether its P-S bonds hold."""

import argparse
import shutil
import subprocess
from pathlib import Path

import ase.io
import numpy as np
from ase.geometry import find_mic
from ase.neighborlist import neighbor_list

BONDED, BROKEN = 2.5, 3.0  # Å; a bond is near 2.05, and the next S beyond 3.5
STEPS_PER_PICOSECOND = 4000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("frames", type=Path, help="The run starts from the last one.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--picoseconds", type=float, default=50)
    arguments = parser.parse_args()
    folder, start = arguments.folder, ase.io.read(arguments.frames)
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(arguments.model, folder / "model.pt")
    start.wrap()
    ase.io.write(
        folder / "start.data", start, "lammps-data", masses=True, specorder=["Li", "P", "S"]
    )
    script = Path(__file__).absolute().with_name("in.nvt")
    steps = round(arguments.picoseconds * STEPS_PER_PICOSECOND)
    command = ["mpirun", "-np", "2", "lmp", "-in", str(script), "-var", "steps", str(steps)]
    if subprocess.run(command, cwd=folder, check=False).returncode:
        raise SystemExit("LAMMPS stopped early. If it lost atoms, train on more or hotter frames.")

    first, second = neighbor_list("ij", start, {("P", "S"): BONDED})
    once = first < second
    lengths = np.array(
        [
            find_mic(frame.positions[second[once]] - frame.positions[first[once]], frame.cell)[1]
            for frame in ase.io.iread(folder / "trajectory.dump", format="lammps-dump-text")
        ]
    )
    broken = (lengths > BROKEN).any(0).sum()
    print(
        f"{broken} of {once.sum()} P-S bonds broke in {arguments.picoseconds:g} ps. "
        f"Their mean length was {lengths.mean():.3f} Å, and the longest {lengths.max():.3f} Å."
    )


if __name__ == "__main__":
    main()
