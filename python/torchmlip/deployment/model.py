"""A model file, opened for predictions in Python. A file with a plan needs no torch."""

import functools
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast, overload

import numpy as np
import safetensors.numpy
from ase import Atoms
from ase.data import atomic_numbers

from torchmlip import _engine
from torchmlip.data.frames import Frame, Labels, naming, volume_of
from torchmlip.data.validity import require_apart, require_known
from torchmlip.deployment.ellipsoids import Ellipsoids
from torchmlip.deployment.metadata import StoredPlan, read_metadata, read_plan
from torchmlip.deployment.operator_hook import load_operators_with_torch
from torchmlip.deployment.trained_region import KINDS, new_warnings, trained_densities
from torchmlip.errors import MLIPError, cause_of, is_out_of_memory, memory_ran_out, require_argument
from torchmlip.files import PathLike
from torchmlip.installation import built_against
from torchmlip.machine import (
    engine_threads,
    fit_threads,
    require_device,
    require_memory,
    torch_device,
    torch_has_gpu,
    warn_once,
)

logger = logging.getLogger(__name__)
load_operators_with_torch()

MANY_ATOMS, MOST_NEIGHBORS, BYTES_PER_EDGE = 10_000, 10_000, 64
FEWER_ATOMS = "Use fewer atoms, or LAMMPS on several nodes."
Prediction = dict[str, Any]


def open_engine(plan: StoredPlan, origin: str, device: str = "cpu") -> _engine.Model:
    try:
        engine = _engine.Model(plan.text, plan.arrays, origin, device)
    except RuntimeError as error:
        raise MLIPError(str(error)) from None
    for remark in engine.passed_over:
        warn_once(remark)
    return engine


class Model:
    """What `torchmlip.load` returns.

    Attributes:
        metadata: What `mlip-deploy info --json` prints.
        device: cpu or cuda.
    """

    def __init__(self, path: PathLike, device: str = "auto") -> None:
        self.metadata = read_metadata(path)
        require_device(device)
        fit_threads()
        self._path, self._content = path, Path(path).read_bytes()
        self._warned: list[int] | None = None  # a list, if it watches the trained region
        self._place_of_number = np.full(len(atomic_numbers) + 1, -1)  # the last is for all beyond
        for place, element in enumerate(self.metadata["elements"]):
            self._place_of_number[atomic_numbers[element]] = place
        self._last_places = b"", np.zeros(0, int)  # with the atomic numbers that they are for
        lacks_kernels = device == "cuda" and not built_against("cuda")
        self._plan = None if lacks_kernels else read_plan(Path(path), self.metadata)
        self._engine = self._plan and open_engine(self._plan, str(path), device)
        if self._engine:
            self.device = "cuda" if self._engine.on_gpu else "cpu"
        else:
            self._torch_device = torch_device(device)
            self.device = self._torch_device.partition(":")[0]
            self.module  # noqa: B018 (a file that torch cannot open is refused now)

    @functools.cached_property
    def _torch_device(self) -> str:
        return "cuda" if self.device == "cuda" and torch_has_gpu() else "cpu"

    @functools.cached_property
    def module(self) -> Any:
        """The TorchScript module."""
        from torchmlip.deployment import torchscript

        fit_threads()
        try:
            return torchscript.from_bytes(self._content, self._torch_device)
        except RuntimeError as error:
            raise MLIPError(
                f"{self._path} is damaged or needs another torch ({cause_of(error)}). "
                "Export it again with 'mlip-deploy build'."
            ) from None

    @overload
    def predict(
        self,
        atoms: Atoms,
        stress: bool = ...,
        *,
        descriptors: bool = ...,
        extrapolation: bool = ...,
    ) -> Prediction: ...
    @overload
    def predict(
        self,
        atoms: Sequence[Atoms],
        stress: bool = ...,
        *,
        descriptors: bool = ...,
        extrapolation: bool = ...,
    ) -> list[Prediction]: ...

    def predict(
        self,
        atoms: Atoms | Sequence[Atoms],
        stress: bool = True,
        *,
        descriptors: bool = False,
        extrapolation: bool = False,
    ) -> Prediction | list[Prediction]:
        """`energy`, `energies` and `forces`, in eV and Å. A list of structures gives a list.

        With `stress`, a periodic cell and a conservative model, also `stress` [3, 3] and each
        atom's share of it, `stresses` [atoms, 3, 3]. With `descriptors`, also each atom's features
        that no rotation changes, [atoms, layers × channels]. With `extrapolation`, also
        each atom's distance from the training data, which is about 1 at their edge.
        """
        if extrapolation:
            self._require_extrapolation()
        if isinstance(atoms, Atoms):
            return predict_together([self], atoms, stress, descriptors, extrapolation)[0]
        is_list = isinstance(atoms, Sequence) and not isinstance(atoms, str)
        is_list = is_list and all(isinstance(x, Atoms) for x in atoms)
        require_argument("atoms", atoms, is_list, "an ase.Atoms, or a list of them")
        found = []
        for index, structure in enumerate(atoms):
            try:
                found += predict_together([self], structure, stress, descriptors, extrapolation)
            except MLIPError as error:
                raise MLIPError(f"Structure {index} (counted from 0): {error}") from None
        return found

    @property
    def _has_extrapolation(self) -> bool:
        return bool(self._engine and self.metadata.get("extrapolation"))

    def _require_extrapolation(self) -> None:
        if not self._has_extrapolation:
            raise MLIPError(
                f"{self._path} gives no extrapolation. That needs a model that this release has "
                "trained or fine-tuned to the end, in a file with a plan. For an older run, "
                "'mlip train RUN/config.yaml --resume' adds it."
            )

    def _places(self, atoms: Atoms) -> np.ndarray:
        """Of the atoms' elements among the file's."""
        numbers, places = self._last_places
        if numbers != atoms.numbers.tobytes():
            places = self._place_of_number.take(atoms.numbers, mode="clip")
            if places.min(initial=0) < 0:
                require_known(atoms.get_chemical_symbols(), self.metadata["elements"])
            self._last_places = atoms.numbers.tobytes(), places
        return places

    def _by_torchscript(self, atoms: Atoms, with_strain: bool, descriptors: bool) -> Prediction:
        from torchmlip.deployment import torchscript

        if descriptors:
            raise MLIPError(
                f"Descriptors come from the engine, which does not run {self._path} here. "
                "They need a file with a plan, from this release's "
                "'mlip-deploy build', without --portable."
            )
        results = torchscript.predict(self.module, atoms, with_strain, self._torch_device)
        energy = float(results["energies"].sum())
        is_finite = np.isfinite(energy + results["forces"].sum())
        return results | {"energy": energy, "is_finite": is_finite}

    def _finish(self, results: Prediction, atoms: Atoms, volume: float) -> Prediction:
        extent = results.pop("extent", None)
        if not results.pop("is_finite"):
            raise self._explain(atoms, "The energy or a force is not finite. Check the structure.")
        if self._warned is not None and extent is not None and len(atoms) > 0:
            names: tuple[Any, Any] = range(len(atoms)), atoms.symbols
            for message in new_warnings(
                extent, trained_densities(self.metadata), self._warned, *names
            ):
                logger.warning(message)
        strain_gradients = results.pop("strain_gradients", None)
        if strain_gradients is not None and self.metadata["conservative"]:
            results["stresses"] = strain_gradients / volume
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
            require_apart(atoms)
        except MLIPError as cause:
            return cause
        return MLIPError(symptom)


def predict_together(
    models: Sequence[Model],
    atoms: Atoms,
    stress: bool,
    descriptors: bool = False,
    extrapolation: bool = False,
) -> list[Prediction]:
    """Each model's prediction. Those that the engine runs share one set of edges."""
    if len(atoms) > MANY_ATOMS and models[0].device == "cpu":
        models[0]._require_room(atoms)
    volume = volume_of(atoms) if stress else 0.0
    committee = [(model._engine, model._places(atoms)) for model in models if model._engine]
    geometry = atoms.positions, atoms.cell.array, atoms.pbc
    wanted = volume > 0, bool(descriptors)
    model, planned, found = models[0], [], []
    try:
        if committee:
            planned = _engine.evaluate(
                committee, *geometry, *wanted, bool(extrapolation), engine_threads()
            )
        for model in models:
            found.append(planned.pop(0) if model._engine else model._by_torchscript(atoms, *wanted))
    except MLIPError:
        raise
    except (MemoryError, RuntimeError, ValueError) as error:
        if is_out_of_memory(error):
            raise memory_ran_out(FEWER_ATOMS) from None
        raise model._explain(atoms, cause_of(error)) from None
    return [model._finish(x, atoms, volume) for model, x in zip(models, found, strict=True)]


def load(path: PathLike, device: str = "auto") -> Model:
    """Open a model file. `device` is auto, cpu or cuda."""
    return Model(path, device)


def load_for_dynamics(path: PathLike, device: str) -> Model:
    """Repeats the export's warnings of what makes the model unfit for that.

    The model also warns when a structure leaves its trained region.
    """
    model = Model(path, device)
    model._warned = [0] * KINDS
    for hazard in model.metadata["hazards"]:
        logger.warning(f"{path}: {hazard}")
    return model


def ellipsoids_of(model: Model) -> Ellipsoids:
    model._require_extrapolation()
    assert model._plan is not None
    return cast(Ellipsoids, Ellipsoids.among(safetensors.numpy.load(model._plan.arrays)))


def predict_frame(model: Model, frame: Frame) -> Labels:
    with naming(frame):
        results = model.predict(frame.atoms)
    return Labels(results["energy"], results["forces"], results.get("stress"))
