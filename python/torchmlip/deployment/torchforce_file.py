"""`mlip-deploy openmm`: a file that a plain `TorchForce` opens."""

import json
import tempfile
import warnings
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchmlip.deployment import torchscript
from torchmlip.deployment.build import deploy
from torchmlip.deployment.metadata import FORMAT_VERSION
from torchmlip.deployment.model import Model, load_for_dynamics
from torchmlip.deployment.openmm_module import InOpenMMUnits, for_topology
from torchmlip.errors import MLIPError, cause_of
from torchmlip.files import PathLike, refuse_to_overwrite, replacing, require_file
from torchmlip.installation import import_engine


class EnergyAlone(nn.Module):
    """What a TorchForce expects unless told otherwise: an energy that it differentiates itself."""

    def __init__(self, inner: InOpenMMUnits) -> None:
        super().__init__()
        self.inner = inner
        self.particles = len(inner.indices)

    def forward(self, positions: Tensor, box: Tensor | None = None) -> Tensor:
        if positions.size(0) != self.particles:
            raise ValueError("This file was made for a topology with another number of particles.")
        # TorchForce freezes the module, which drops every detach() but keeps `data`.
        energy, forces = self.inner(positions.data, box)
        return energy.data - (forces.data * (positions - positions.data)).sum()


def load_for_torchforce(source: PathLike, portable: bool = False) -> Model:
    """Exports it anew if the file's own code will not do, as that of an older MABNet does not."""
    model = load_for_dynamics(source, "cpu")
    was_portable = model.metadata["portable"]
    if torchscript.survives_optimising(model.module) and was_portable >= portable:
        return model
    with tempfile.TemporaryDirectory() as folder:
        deploy(source, Path(folder, "model.pt"), portable=portable or was_portable)
        return Model(Path(folder, "model.pt"), "cpu")


def read_topology(path: PathLike) -> Any:
    app = import_engine("openmm.app")
    path = require_file(path, "topology")
    reader = app.PDBxFile if path.suffix.lower() in (".cif", ".pdbx") else app.PDBFile
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "WARNING: duplicate atom")
            topology = reader(str(path)).topology
    except UserWarning:
        raise MLIPError(
            f"In {path}, atoms of one residue share a name, and OpenMM would keep only the first. "
            "Give each its own, such as C1 and C2."
        ) from None
    except Exception as error:  # OpenMM's readers raise errors of every kind
        raise MLIPError(
            f"OpenMM finds no atoms in {path} ({cause_of(error)}). Give a PDB or PDBx file."
        ) from None
    if topology.getNumAtoms() == 0:
        raise MLIPError(f"OpenMM finds no atoms in {path}. Give a PDB or PDBx file.")
    return topology


def write_torchforce_file(
    source: PathLike, topology_file: PathLike, path: PathLike, portable: bool
) -> dict[str, Any]:
    """Returns the record that it stores beside the module."""
    refuse_to_overwrite(path, [Path(source), Path(topology_file)])
    topology = read_topology(topology_file)
    model = load_for_torchforce(source, portable)
    inner = for_topology(model, topology, None, True)
    record = {
        "format_version": FORMAT_VERSION,
        "particles": topology.getNumAtoms(),
        "periodic": inner.needs_box,
        "model": model.metadata,
    }
    module = torchscript.compile_module(EnergyAlone(inner).eval())
    with replacing(path) as temporary:
        extra_files = {"openmm.json": json.dumps(record, indent=1).encode()}
        temporary.write_bytes(torchscript.to_bytes(module, extra_files))
    return record
