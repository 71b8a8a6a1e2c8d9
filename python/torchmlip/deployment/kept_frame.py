"""The one training frame that a model file keeps, without its labels, for `mlip check`."""

from typing import Any

import numpy as np
from ase import Atoms

from torchmlip.data.compositions import EnergyTable
from torchmlip.data.store import StoredFrames
from torchmlip.deployment.trained import read_trained
from torchmlip.errors import MLIPError
from torchmlip.files import PathLike

LOWEST_QUANTILE = 0.2
ENOUGH_ATOMS = 32


def typical_structure(frames: StoredFrames) -> Atoms:
    """A well-bound frame: of those with low energies, one with many elements and few atoms."""
    table, numbers, labelled = EnergyTable(), set(), []
    for index, frame in enumerate(frames):
        if frame.labels.energy is not None and (len(frame.atoms) > 1 or frame.atoms.pbc.any()):
            table.add(frame.atoms, frame.labels.energy)
            numbers.update(frame.atoms.numbers.tolist())
            labelled.append(index)
    if labelled:
        ranked = np.array(labelled)[table.fit(sorted(numbers)).residuals.argsort()]
        frames = frames.subset(ranked[: int(np.ceil(LOWEST_QUANTILE * len(ranked)))])
    structures = (frame.atoms for frame in frames)
    atoms = min(structures, key=lambda x: (-len(set(x.numbers)), max(len(x), ENOUGH_ATOMS)))
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)


def as_record(atoms: Atoms) -> dict[str, Any]:
    return {
        "numbers": atoms.numbers.tolist(),
        "positions": atoms.positions.round(6).tolist(),
        "cell": atoms.cell.array.round(6).tolist(),
        "pbc": atoms.pbc.tolist(),
    }


def read_kept_frame(path: PathLike) -> Atoms:
    trained, metadata = read_trained(path)
    record = trained.provenance.get("frame")
    if record is None or not set(Atoms(**record).symbols) <= set(metadata["elements"]):
        raise MLIPError(
            f"{path} keeps no training frame of its elements. Name a structure after the model."
        )
    return Atoms(**record)
