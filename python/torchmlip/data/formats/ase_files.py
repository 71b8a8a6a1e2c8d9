"""ASE's trajectories and databases, through ASE. Neither holds pickles."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import ase.db
import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms
from ase.io.trajectory import TrajectoryReader

from torchmlip.data.formats.common import Record, require_few_atoms
from torchmlip.data.frames import FIXED
from torchmlip.data.text import CutOff, uncompressed
from torchmlip.errors import MLIPError


def with_raw_results(atoms: Atoms, place: str) -> Record:
    """The calculator's results as keys. Asking the atoms for them would apply the constraints."""
    require_few_atoms(len(atoms), place)
    results = atoms.calc.results if atoms.calc else {}
    for name in results.keys() & {"energy", "free_energy", "forces", "stress"}:
        (atoms.arrays if name == "forces" else atoms.info)[name] = results[name]
    held = [i for rule in atoms.constraints if isinstance(rule, FixAtoms) for i in rule.index]
    if held:
        atoms.arrays[FIXED] = np.zeros(len(atoms), bool)
        atoms.arrays[FIXED][held] = True
    atoms.calc, atoms.constraints = None, []
    return Record(atoms)


def read_traj(path: Path) -> Iterator[Record]:
    with uncompressed(path) as plain:
        try:
            trajectory = TrajectoryReader(str(plain))
        except Exception as error:  # ASE raises errors of every kind
            raise MLIPError(
                f"{path} is damaged or cut off: ASE cannot open it ({error})."
            ) from None
        with trajectory:
            for index in range(len(trajectory)):
                place = f"{path}, frame {index + 1}"
                try:
                    atoms = trajectory[index]
                except Exception as error:
                    if trajectory.backend._fd.tell() >= plain.stat().st_size:
                        raise CutOff from None
                    raise MLIPError(f"{place} is damaged: ASE cannot read it ({error}).") from None
                yield with_raw_results(atoms, place)


def read_db(path: Path) -> Iterator[Record]:
    with uncompressed(path) as plain:
        try:
            # ASE would add its tables to a database of another program.
            with closing(sqlite3.connect(f"{plain.resolve().as_uri()}?mode=ro", uri=True)) as file:
                ids = [row[0] for row in file.execute("SELECT id FROM systems ORDER BY id")]
            database = ase.db.connect(plain.resolve(), type="db", use_lock_file=False, serial=True)
            for number, key in enumerate(ids, 1):
                row = database.get(id=key)
                atoms = row.toatoms()
                for name, value in {**row.key_value_pairs, **row.data}.items():
                    if isinstance(value, np.ndarray) and value.shape == (len(atoms), 3):
                        atoms.arrays.setdefault(name, value)
                    elif not isinstance(value, dict | list):
                        atoms.info[name] = value
                yield with_raw_results(atoms, f"{path}, frame {number}")
        except MLIPError:
            raise
        except (sqlite3.Error, ValueError, KeyError, OSError) as error:
            raise MLIPError(f"{path} is damaged or is no database of ASE ({error}).") from None
