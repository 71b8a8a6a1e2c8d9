"""ABACUS's runs and DeePMD-kit's HDF5 files, through dpdata."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchmlip.data.formats.ase_outputs import quietly
from torchmlip.data.formats.common import NotData, Record, elements_of_types, record
from torchmlip.data.formats.deepmd import type_map_of
from torchmlip.data.text import CutOff, open_text, uncompressed
from torchmlip.errors import MLIPError

logger = logging.getLogger(__name__)

ABACUS_RUNS = {"scf": "scf", "md": "md", "relax": "relax", "cell-relax": "relax"}


def records_of(data: dict[str, Any], given: Sequence[str] | None, path: Path) -> Iterator[Record]:
    names = type_map_of(data["atom_names"], given, path)
    elements = elements_of_types(np.asarray(data["atom_types"]), names, path)
    keys = {"energy": "energies", "forces": "forces", "virial": "virials"}
    labels = {label: data[key] for label, key in keys.items() if np.size(data.get(key, []))}
    if any(len(values) != len(data["coords"]) for values in labels.values()):
        raise MLIPError(f"{path} has more frames of some quantities than of others.")
    for index, positions in enumerate(data["coords"]):
        cell = None if data.get("nopbc") else data["cells"][index]
        yield record(elements, positions, cell, **{k: x[index] for k, x in labels.items()})


def is_deepmd_hdf5(path: Path) -> bool:
    import h5py

    damage = suppress(OSError, RuntimeError, KeyError, CutOff)
    with damage, uncompressed(path) as plain, h5py.File(plain, "r", locking=False) as group:
        for _ in range(8):  # links may form a ring
            if not isinstance(group, h5py.Group) or not len(group):
                break
            if "type.raw" in group:
                return True
            group = group[next(iter(group))]
    return False


def read_deepmd_hdf5(path: Path, given: Sequence[str] | None) -> Iterator[Record]:
    import dpdata
    import h5py

    with uncompressed(path) as plain, h5py.File(plain, "r", locking=False) as file:
        names: list[str] = []
        file.visit(names.append)
        for name in (name for name in names if name.rpartition("/")[2] == "type.raw"):
            group = file[name].parent
            with quietly():
                if any(f"{key}/real_atom_types.npy" in group for key in group if "set." in key):
                    systems = list(dpdata.MultiSystems().from_deepmd_hdf5_mixed(group))  # type: ignore[attr-defined]
                else:
                    systems = [dpdata.LabeledSystem(group, fmt="deepmd/hdf5")]
            for system in systems:
                yield from records_of(system.data, given, path)


def abacus_inputs(log: Path) -> list[Path]:
    beside = [file for file in log.parent.iterdir() if file.name.startswith(("MD_dump", "STRU"))]
    folder = log.absolute().parents[1]
    named = [folder / "INPUT", folder / abacus_settings(folder).get("stru_file", "STRU")]
    return [file for file in (log, *sorted(beside), *named) if file.is_file()]


def abacus_settings(folder: Path) -> dict[str, str]:
    if not (folder / "INPUT").is_file():
        return {}
    with open_text(folder / "INPUT") as text:
        return {words[0]: words[1] for line in text if len(words := line.split()) > 1}


def read_abacus(log: Path) -> Iterator[Record]:
    import dpdata

    folder, kind = log.absolute().parents[1], log.name.removeprefix("running_")[:-4]
    settings = abacus_settings(folder)
    if kind not in ABACUS_RUNS or not log.name.startswith("running_"):
        raise NotData(f"{log} is not the running_*.log of an scf, md, relax or cell-relax run.")
    is_own = log.absolute().parent.name == f"OUT.{settings.get('suffix', 'ABACUS')}"
    if not settings or not is_own or settings.get("calculation", "scf") != kind:
        raise NotData(f"{log} needs the INPUT and STRU of its own run in {folder}.")
    with open_text(log) as file:
        text = file.read()
    has_ended = re.search(r"Finish +Time", text)
    if kind == "scf" and not has_ended:
        raise CutOff
    with quietly():
        data = dpdata.LabeledSystem(str(folder), fmt=f"abacus/{ABACUS_RUNS[kind]}").data
    if re.search(r"(?i)convergence has not been achieved", text):
        logger.warning(f"{log}: steps that did not converge are left out.")
    frames = list(records_of(data, None, log)) if len(data["coords"]) else []
    if frames and kind == "scf":
        require_same_structure(frames[0], text, log)
    yield from frames if has_ended else frames[:-1]
    if not has_ended:
        raise CutOff


def require_same_structure(found: Record, text: str, log: Path) -> None:
    """dpdata takes a single point's atoms from STRU, which may have been edited since the run."""
    rows = re.findall(r"(?m)^ *tau([cd])_\S+ +(\S+) +(\S+) +(\S+)", text)[: len(found.numbers)]
    volume = re.search(r"Volume \(A\^3\) = (\S+)", text)
    constant = re.search(r"lattice constant \(Angstrom\) = (\S+)", text)
    is_same = not volume or np.isclose(abs(np.linalg.det(found.cell)), float(volume[1]), 1e-4)
    if len(rows) == len(found.numbers) and constant:
        printed = np.array([row[1:] for row in rows], float)
        printed = printed @ found.cell if rows[0][0] == "d" else printed * float(constant[1])
        moves = (printed - found.positions) @ np.linalg.inv(found.cell)
        is_same &= np.abs((moves - moves.round()) @ found.cell).max() < 2e-3
    if not is_same:
        raise MLIPError(
            f"The STRU file is not the structure of {log}. Restore the one of that run."
        )
