"""The shortest useful run of `mlip learn`. Its calculator is that of tests/learning."""

import ase.io
from ase.build import bulk

QUICK = (
    "learn.structures=start.xyz learn.calculator=own:Moody learn.executor=own:threads "
    "learn.workers=1 learn.temperatures=[300,900] learn.max_labels=17 learn.rounds=2 "
    "learn.steps=60 learn.min_atoms=8 learn.force_tolerance=0 model.channels=8 model.l_max=2 "
    "model.cutoff=4.5 output=run"
)


def write_copper():
    ase.io.write("start.xyz", bulk("Cu"))
