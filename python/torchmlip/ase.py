"""The ASE calculator."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.stress import full_3x3_to_voigt_6_stress

from torchmlip.deployment.model import load_for_dynamics, predict_together
from torchmlip.errors import MLIPError
from torchmlip.files import PathLike

__all__ = ["MLIPCalculator"]

STRESSES = ("stress", "stresses")
DEVIATIONS = ("energy_deviation", "force_deviation")


class MLIPCalculator(Calculator):
    """Energies, forces and stresses from a model file.

    A model that knows its training data also gives each atom's `extrapolation`.

    Args:
        model: A model file. A list of them is a committee, whose mean is returned, with
            its spread as `energy_deviation` and, by atom, `force_deviation`.
        device: auto, cpu or cuda.
    """

    implemented_properties = ["energy", "free_energy", "energies", "forces", "stress", "stresses"]  # noqa: RUF012

    def __init__(self, model: PathLike | Sequence[PathLike], device: str = "auto") -> None:
        super().__init__()
        is_list = isinstance(model, Sequence) and not isinstance(model, str)
        paths: Any = model if is_list else [model]
        if not paths:
            raise MLIPError("The list of model files is empty. Name at least one.")
        self._models = [load_for_dynamics(path, device) for path in paths]
        self._is_stress_used = False  # it is a fair share of a light model's step
        self._arguments = ([Path(path).absolute() for path in paths], device)
        self._has_extrapolation = all(model._has_extrapolation for model in self._models)
        self.implemented_properties = [
            *self.implemented_properties,
            *DEVIATIONS * (len(paths) > 1),
            *["extrapolation"] * self._has_extrapolation,
        ]

    def __reduce__(self) -> tuple[type, tuple[list[Path], str]]:
        return type(self), self._arguments  # a copy reads the files

    def get_property(
        self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True
    ) -> Any:
        if name == "extrapolation":  # ASE would only say that it is not implemented
            for model in self._models:
                model._require_extrapolation()
        return super().get_property(name, atoms, allow_calculation)

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        # ASE's comparison costs as much as a small molecule's forces, and moved atoms need none.
        known = self.atoms
        if known is not None and len(known) == len(atoms):
            moved = np.abs(known.positions - atoms.positions).max(initial=0.0) > max(tol, 1e-9)
            rest = [(getattr(known, n), getattr(atoms, n)) for n in ("numbers", "cell", "pbc")]
            if moved and all(np.array_equal(*pair) for pair in rest):
                return ["positions"]
        return super().check_state(atoms, tol)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = tuple(all_changes),
    ) -> None:
        """Without `properties`, all that the structure has."""
        super().calculate(atoms, properties, system_changes)
        asked = set(properties or ()) & set(STRESSES)
        self._is_stress_used |= bool(asked)
        with_stress = self._is_stress_used or properties is None
        assert self.atoms is not None
        members = predict_together(
            self._models, self.atoms, with_stress, extrapolation=self._has_extrapolation
        )
        shared = set.intersection(*map(set, members))
        self.results = {name: sum(m[name] for m in members) / len(members) for name in shared}
        self.results["free_energy"] = self.results["energy"]
        if len(members) > 1:
            energy, forces = (np.var([m[n] for m in members], axis=0) for n in ("energy", "forces"))
            self.results.update(zip(DEVIATIONS, (energy**0.5, forces.sum(1) ** 0.5), strict=True))
        for name in STRESSES:
            if name in shared:
                self.results[name] = full_3x3_to_voigt_6_stress(self.results[name])
            elif name in asked:
                raise PropertyNotImplementedError(
                    "A stress needs a periodic cell with a volume, and a conservative model."
                )
