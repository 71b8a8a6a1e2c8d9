"""The calculator of silicon.yaml: PBE in pw.x, with a pseudopotential of the SSSP library.

conda create --name qe --channel conda-forge qe sssp
export ESPRESSO_PREFIX=/path/of/that/environment
"""

import os
import shlex
from pathlib import Path

from ase.calculators.espresso import Espresso, EspressoProfile


def make() -> Espresso:
    prefix = Path(os.environ["ESPRESSO_PREFIX"])
    command = shlex.quote(str(prefix / "bin/pw.x"))  # or f"mpirun -np 8 {command}"
    return Espresso(
        profile=EspressoProfile(command, prefix / "share/sssp/efficiency"),
        pseudopotentials={"Si": "Si.pbe-n-rrkjus_psl.1.0.0.UPF"},
        kspacing=0.07,  # 1/Å, without 2π. A spacing suits every cell, and a fixed grid does not.
        input_data={
            "tprnfor": True,
            "tstress": True,
            "disk_io": "none",
            "ecutwfc": 20,  # Ry; the library advises 30
            "ecutrho": 120,
            "occupations": "smearing",
            "degauss": 0.01,
        },
    )
