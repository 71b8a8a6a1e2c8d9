"""One step of a random model in the user's LAMMPS, compared with the same step in Python."""

import re
from pathlib import Path

import ase.io
import numpy as np
from ase import units
from ase.build import bulk

from torchmlip.deployment.model import Model
from torchmlip.deployment.untrained import untrained_file
from torchmlip.errors import MLIPError
from torchmlip.lammps import complaint_in
from torchmlip.plugin.program import Program
from torchmlip.programs import outcome_of

TOLERANCE = 1e-3  # of the largest value, in float32
SCRIPT = """\
units metal
read_data trial.data
pair_style torchmlip device cpu threads 1
pair_coeff * * pace Si
compute energy all pe/atom
thermo_style custom pe press
dump atoms all custom 1 trial.dump id c_energy fx fy fz
dump_modify atoms sort id format float %.9g
run 0
print "$(press)" file trial.pressure
"""


def try_plugin(program: Program, plugin_folder: Path, scratch: Path) -> None:
    atoms = bulk("Si", cubic=True).repeat(2)
    atoms.rattle(0.1, seed=0)
    atoms.wrap()
    expected = Model(untrained_file("pace", scratch), "cpu").predict(atoms)
    ase.io.write(scratch / "trial.data", atoms, "lammps-data", masses=True)
    (scratch / "in.trial").write_text(SCRIPT)
    command = [str(program.path), "-in", "in.trial", "-log", "none"]
    outcome = outcome_of(*command, folder=scratch, LAMMPS_PLUGIN_PATH=str(plugin_folder))
    fix = program.advice
    if re.search(r"undefined symbol: _ZN9LAMMPS_NS\w*cxx11", outcome.text):
        fix += (
            " If it was built with the C++ strings of before GCC 5, no plugin of ours can fit it."
        )
    if not outcome.succeeded:
        raise MLIPError(f"The new plugin does not run. LAMMPS says: {complaint_in(outcome)}\n{fix}")
    columns = np.loadtxt(scratch / "trial.dump", skiprows=9)
    pressure = np.loadtxt(scratch / "trial.pressure") * units.bar
    for name, found, right in (
        ("energies", columns[:, 1], expected["energies"]),
        ("forces", columns[:, 2:], expected["forces"]),
        ("pressure", pressure, -np.trace(expected["stress"]) / 3),
    ):
        if not np.abs(found - right).max() <= TOLERANCE * np.abs(right).max():
            raise MLIPError(f"With the new plugin, LAMMPS gets the {name} wrong. {fix}")
