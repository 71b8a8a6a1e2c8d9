"""ASE's trajectories and databases, through ASE. None holds pickles."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import ase.db
import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms
from ase.io.trajectory import TrajectoryReader

from torchmlip.data.formats.common import NotData, Record, require_few_atoms
from torchmlip.data.frames import FIXED
from torchmlip.data.text import CutOff, uncompressed
from torchmlip.errors import MLIPError


def with_raw_results(atoms: Atoms, place: str) -> Record:
    """The calculator's results as keys. Asking the atoms for them would apply the constraints."""
    require_few_atoms(len(atoms), place)
    results, info = atoms.calc.results if atoms.calc else {}, dict(atoms.info)
    columns = {k: x for k, x in atoms.arrays.items() if k not in ("numbers", "positions")}
    for name in results.keys() & {"energy", "free_energy", "forces", "stress"}:
        (columns if name == "forces" else info)[name] = results[name]
    held = [i for rule in atoms.constraints if isinstance(rule, FixAtoms) for i in rule.index]
    if held:
        columns[FIXED] = np.zeros(len(atoms), bool)
        columns[FIXED][held] = True
    return Record(atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc, info, columns)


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
        # ASE would add its tables to a database of another program.
        with closing(sqlite3.connect(f"{plain.resolve().as_uri()}?mode=ro", uri=True)) as file:
            if not file.execute("SELECT 1 FROM sqlite_master WHERE name = 'systems'").fetchone():
                raise NotData(f"{path} is no database of ASE.")
            ids = [row[0] for row in file.execute("SELECT id FROM systems ORDER BY id")]
        database = ase.db.connect(plain.resolve(), type="db", use_lock_file=False, serial=True)
        yield from records_in(database, ids, path)


def read_lmdb(path: Path) -> Iterator[Record]:
    import lmdb
    from ase_db_backends.aselmdb import LMDBDatabase

    with uncompressed(path) as plain:
        with lmdb.open(str(plain), subdir=False, readonly=True, lock=False) as file:
            # The file is mapped to memory, where reading beyond its end would kill the process.
            if (file.info()["last_pgno"] + 1) * file.stat()["psize"] > plain.stat().st_size:
                raise MLIPError(f"{path} is cut off. Copy it again.")
            with file.begin() as content:
                if content.get(b"nextid") is None:
                    raise NotData(f"{path} is no aselmdb. Those of pickled graphs are not read.")
        with closing(LMDBDatabase(plain, use_lock_file=False, readonly=True)) as database:
            yield from records_in(database, database.ids, path)


def records_in(database: Any, ids: Iterable[int], path: Path) -> Iterator[Record]:
    metadata = database.metadata  # SchNetPack states its units there
    units = {f"{k}_unit": x for k, x in metadata.get("_property_unit_dict", {}).items()}
    if "_distance_unit" in metadata:
        units["length_unit"] = metadata["_distance_unit"]
    for number, key in enumerate(ids, 1):
        row = database.get(id=key)
        atoms = row.toatoms()
        for name, value in {**row.key_value_pairs, **row.data}.items():
            is_tensor = "stress" in name.lower() or "virial" in name.lower()
            if isinstance(value, list) and (is_tensor or "force" in name.lower()):
                value = np.array(value)
            if isinstance(value, np.ndarray) and value.shape == (len(atoms), 3) and not is_tensor:
                atoms.arrays.setdefault(name, value)
            elif not isinstance(value, dict | list):
                atoms.info[name] = value
        atoms.info.update(units)
        yield with_raw_results(atoms, f"{path}, frame {number}")
