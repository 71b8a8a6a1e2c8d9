"""`MLPotential("mlip", modelPath=...)`.

openmm-ml loads this module in the middle of its own import. So it imports neither openmm-ml, which
would be circular, nor torch, which would slow users of other potentials.
"""

from collections.abc import Sequence
from typing import Any

from torchmlip.errors import MLIPError, suggest
from torchmlip.files import PathLike

OPTIONS = ("backend", "device", "returnEnergyType")
OF_THE_EMBEDDING = ("linkAtomDistances", "mlLongRange")


class Factory:
    def createImpl(self, name: str, modelPath: PathLike | None = None, **options: Any) -> Any:
        if modelPath is None:
            raise MLIPError('Name the model file: MLPotential("mlip", modelPath="model.pt").')
        return Potential(modelPath, options)


class Potential:
    def __init__(self, path: PathLike, options: dict[str, Any]) -> None:
        self.path, self.options = path, options

    def addForces(
        self, topology: Any, system: Any, atoms: Sequence[int] | None, group: int, **options: Any
    ) -> None:
        from torchmlip.openmm import create_force

        options = self.options | options
        for name in options.keys() - {*OPTIONS, *OF_THE_EMBEDDING}:
            raise MLIPError(f"The mlip potential has no option '{name}'. {suggest(name, OPTIONS)}")
        kind = options.get("returnEnergyType", "energy")
        if kind not in ("energy", "interaction_energy"):
            raise MLIPError(f"returnEnergyType must be energy or interaction_energy, not '{kind}'.")
        backend, device = options.get("backend", "auto"), options.get("device", "auto")
        force = create_force(
            self.path, topology, atoms, backend, reference_energies=kind == "energy", device=device
        )
        force.setForceGroup(group)
        system.addForce(force)

    def getMLLongRange(self) -> bool:
        return False

    def getSupportedEmbeddings(self) -> list[str]:
        return []
