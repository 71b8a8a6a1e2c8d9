"""A user's calculators and executors. The tests link this file into their folder as `own.py`."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from ase.calculators.emt import EMT


class Moody(EMT):
    """It does what a frame's `mood` says, and notes each calculation in the file `calls`."""

    def calculate(self, atoms, *arguments):
        with Path("calls").open("a") as calls:
            print(os.getpid(), file=calls)
        print("chatter of the program")
        mood = "" if Path("mended").exists() else atoms.info.get("mood")
        if mood == "raises":
            raise RuntimeError("SCF <not> converged")
        if mood == "crashes":
            os.kill(os.getpid(), signal.SIGKILL)
        if mood == "hangs":
            Path("hanging").write_text(str(os.getpid()))
            time.sleep(300)
        super().calculate(atoms, *arguments)
        if mood == "overflows":
            self.results["forces"][0, 0] = np.nan


class Smeared(EMT):
    implemented_properties = ("energy", "free_energy", "forces")

    def calculate(self, *arguments):
        super().calculate(*arguments)
        self.results["free_energy"] = self.results["energy"] - 1.0
        Path(self.directory, "scf.out").write_text("its own file")


def threads():
    return ThreadPoolExecutor(2)


def cluster():
    from executorlib import SingleNodeExecutor

    return SingleNodeExecutor(max_workers=2, block_allocation=True, hostname_localhost=True)
