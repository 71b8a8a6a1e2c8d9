"""The ASE calculator."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.stress import full_3x3_to_voigt_6_stress

from torchmlip.deployment.model import Prediction, load_for_dynamics, predict_together
from torchmlip.errors import MLIPError
from torchmlip.files import PathLike

__all__ = ["MLIPCalculator"]

STRESSES = {"stress", "stresses"}
DEVIATIONS = ("energy_deviation", "force_deviation")


def all_but_positions(atoms: Atoms) -> tuple[bytes, ...]:
    """Of what the results depend on."""
    return atoms.numbers.tobytes(), atoms.cell.array.tobytes(), atoms.pbc.tobytes()


def mean_and_spread(members: list[Prediction]) -> Prediction:
    shared = set.intersection(*map(set, members))
    mean = {name: sum(m[name] for m in members) / len(members) for name in shared}
    energy, forces = (np.var([m[name] for m in members], axis=0) for name in ("energy", "forces"))
    return mean | dict(zip(DEVIATIONS, (energy**0.5, forces.sum(1) ** 0.5), strict=True))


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
        self._last_copy: Atoms | None = None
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

    # ASE's own comparison and copy are fixed costs that a small molecule's step feels.
    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        known = self.atoms
        if known is None or tol > 1e-15 or all_but_positions(known) != all_but_positions(atoms):
            return super().check_state(atoms, tol)
        return [] if known.positions.tobytes() == atoms.positions.tobytes() else ["positions"]

    def _copy_of(self, atoms: Atoms) -> Atoms:
        last = self._last_copy
        if last is None or all_but_positions(last) != all_but_positions(atoms):
            last = atoms.copy()
        else:
            last = copy.copy(last)
            last.arrays = {name: array.copy() for name, array in atoms.arrays.items()}
            last.info = atoms.info.copy()
        self._last_copy = last
        return last

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = tuple(all_changes),
    ) -> None:
        """Without `properties`, all that the structure has."""
        if atoms is not None:
            self.atoms = self._copy_of(atoms)
        wants_stress = properties is not None and not STRESSES.isdisjoint(properties)
        self._is_stress_used |= wants_stress
        with_stress = self._is_stress_used or properties is None
        assert self.atoms is not None
        members = predict_together(
            self._models, self.atoms, with_stress, extrapolation=self._has_extrapolation
        )
        self.results = results = members[0] if len(members) == 1 else mean_and_spread(members)
        results["free_energy"] = results["energy"]
        if "stress" in results:
            results |= {name: full_3x3_to_voigt_6_stress(results[name]) for name in STRESSES}
        elif wants_stress:
            raise PropertyNotImplementedError(
                "A stress needs a periodic cell with a volume, and a conservative model."
            )
