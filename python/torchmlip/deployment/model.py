"""A model file, opened for predictions in Python."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from torchmlip.data.batches import find_edges, require_known
from torchmlip.data.frames import Frame, Labels, naming, volume_of
from torchmlip.deployment import torchscript
from torchmlip.deployment.metadata import read_metadata
from torchmlip.deployment.trained_region import RegionWatch
from torchmlip.errors import MLIPError, cause_of, explaining_shortages, require_argument
from torchmlip.files import PathLike
from torchmlip.machine import fit_threads, require_memory
from torchmlip.ops.library import resolve_device

logger = logging.getLogger(__name__)

MANY_ATOMS, MOST_NEIGHBORS, BYTES_PER_EDGE = 10_000, 10_000, 64
FEWER_ATOMS = "Use fewer atoms, or LAMMPS on several nodes."


def structure_tensors(atoms: Atoms, device: str = "cpu") -> list[Tensor]:
    """The first arguments of a model file's `forward`."""
    arrays = (atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc)
    return [torch.tensor(np.ascontiguousarray(array), device=device) for array in arrays]


class Model:
    """What `torchmlip.load` returns.

    Attributes:
        metadata: What `mlip-deploy info --json` prints.
        module: The TorchScript module.
        device: cpu or cuda.
    """

    def __init__(self, path: PathLike, device: str = "auto") -> None:
        self.metadata = read_metadata(path)
        self._watch: RegionWatch | None = None
        self.device = resolve_device(device)
        fit_threads()
        try:
            self.module = torchscript.from_bytes(Path(path).read_bytes(), self.device)
        except RuntimeError as error:
            raise MLIPError(
                f"{path} is damaged or needs another torch ({cause_of(error)}). "
                "Export it again with 'mlip-deploy build'."
            ) from None

    def predict(self, atoms: Atoms, stress: bool = True) -> dict[str, Any]:
        """`energy`, `energies` and `forces`, in eV and Å.

        With `stress`, a periodic cell and a conservative model, also `stress` [3, 3] and each
        atom's share of it, `stresses` [atoms, 3, 3].
        """
        require_argument("atoms", atoms, isinstance(atoms, Atoms), "an ase.Atoms")
        if len(atoms) > MANY_ATOMS and self.device == "cpu":
            self._require_room(atoms)
        volume = volume_of(atoms) if stress else 0.0
        with torch.inference_mode(False):  # which would forbid the gradients that the forces are
            try:
                tensors = structure_tensors(atoms, self.device)
                with explaining_shortages(FEWER_ATOMS):
                    returned = torchscript.call(self.module, *tensors, volume > 0)
            except (RuntimeError, torch.jit.Error) as error:
                raise self._explain(atoms, cause_of(error)) from None
        extent = returned.pop("extent", None)
        results = {name: tensor.cpu().numpy() for name, tensor in returned.items()}
        results["energy"] = float(results["energy"])
        if not np.isfinite(results["energy"] + results["forces"].sum()):
            raise self._explain(atoms, "The energy or a force is not finite. Check the structure.")
        if self._watch is not None and extent is not None:
            for message in self._watch.forward(extent, tensors[0]):
                logger.warning(message)
        if "strain_gradients" in results:
            results["stresses"] = results.pop("strain_gradients") / volume
            results["stress"] = results["stresses"].sum(0)
        return results

    def _require_room(self, atoms: Atoms) -> None:
        """For the graph and a layer's features, as pair_mlip_checks.cpp reckons."""
        extent = np.ptp(atoms.positions, axis=0) + 2 * (reach := self.metadata["reach"])
        volume = atoms.cell.volume if atoms.pbc.all() and atoms.cell.volume else extent.prod()
        neighbors = min(len(atoms) / volume * 4 / 3 * np.pi * reach**3, MOST_NEIGHBORS)
        by_atom = BYTES_PER_EDGE * neighbors + 8 * self.metadata["halo_width"]
        require_memory(len(atoms) * by_atom, f"A structure of {len(atoms):,} atoms", FEWER_ATOMS)

    def _explain(self, atoms: Atoms, symptom: str) -> MLIPError:
        """The checks are left until something has gone wrong, to keep them out of each step."""
        try:
            require_known(atoms.get_chemical_symbols(), self.metadata["elements"])
            find_edges(atoms, self.metadata["cutoff"])
        except MLIPError as cause:
            return cause
        return MLIPError(symptom)


def load(path: PathLike, device: str = "auto") -> Model:
    """Open a model file. `device` is auto, cpu or cuda."""
    return Model(path, device)


def load_for_dynamics(path: PathLike, device: str) -> Model:
    """Repeats the export's warnings of what makes the model unfit for that.

    The model also warns when a structure leaves its trained region.
    """
    model = Model(path, device)
    model._watch = RegionWatch(model.metadata)
    for hazard in model.metadata["hazards"]:
        logger.warning(f"{path}: {hazard}")
    return model


def predict_frame(model: Model, frame: Frame) -> Labels:
    with naming(frame):
        results = model.predict(frame.atoms)
    return Labels(results["energy"], results["forces"], results.get("stress"))
