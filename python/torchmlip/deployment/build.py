"""Export: freeze a trained model, compile it, check it and write the model file."""

import json
import logging
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch

import torchmlip
from torchmlip.data.store import StoredFrames
from torchmlip.data.validity import require_known
from torchmlip.deployment import torchscript
from torchmlip.deployment.entry_points import EntryPoints
from torchmlip.deployment.extrapolation import add_extrapolation, fit_ellipsoids
from torchmlip.deployment.importers.mace import read_mace
from torchmlip.deployment.importers.safeguard import safeguarded
from torchmlip.deployment.importers.sevennet import read_sevennet
from torchmlip.deployment.importers.sevennet_sources import checkpoint_of
from torchmlip.deployment.metadata import FORMAT_VERSION
from torchmlip.deployment.model import open_engine
from torchmlip.deployment.planned import PlanRunner
from torchmlip.deployment.trained import TrainedModel, read_trained
from torchmlip.deployment.verification import compare, probe_structures
from torchmlip.errors import MLIPError, require_argument
from torchmlip.files import PathLike, as_path, refuse_to_overwrite, replacing
from torchmlip.layers.elements import radii_of
from torchmlip.layers.freezing import FreezeTarget
from torchmlip.models.contract import Statistics
from torchmlip.models.potential import DTYPES

logger = logging.getLogger(__name__)


class Tolerances(NamedTuple):
    tables: float  # of each radial function, relative to the largest
    slopes: float  # likewise, for the tables of a list, which the module's own layers do not share
    check: float  # of energies and forces, relative to the largest force or to 1 eV/Å


FEW_ELEMENTS = 6  # up to which the module's own layers get tables for all pairs
TOLERANCES = {"float32": Tolerances(3e-7, 3e-7, 1e-3), "float64": Tolerances(1e-9, 1e-11, 1e-5)}


@runtime_checkable
class Exportable(Protocol):
    """A module of `torchmlip.nn`."""

    def for_export(self) -> tuple[TrainedModel, dict[str, Any]]: ...


def deploy(
    source: PathLike | Exportable,
    path: PathLike,
    *,
    dtype: str | None = None,
    portable: bool = False,
    elements: Sequence[str] | None = None,
) -> dict[str, Any]:
    """Write the model file `path`, and return its metadata.

    Args:
        source: A run folder, a checkpoint, a model file, or a module of `torchmlip.nn`.
        dtype: float32 or float64; by default that of the source.
        portable: Use no custom operator, so that stock PyTorch loads the file. It is much slower.
        elements: Keep only these; by default those of the source.
    """
    require_export_arguments(path, dtype, elements)
    if isinstance(source, Exportable):
        trained, metadata = source.for_export()
    elif isinstance(source, torch.nn.Module):
        raise MLIPError(
            f"A {type(source).__name__} cannot be exported. Give the module inside it that "
            "torchmlip.nn.build or torchmlip.nn.load returned."
        )
    else:
        trained, metadata = read_trained(source)
        if not metadata:  # unlike a model file, a checkpoint holds more than the new file will
            refuse_to_overwrite(path, [Path(source), Path(source) / "checkpoint.pt"])
    dtype = dtype or metadata.get("dtype", trained.dtype)
    elements = elements or metadata.get("elements", trained.statistics.elements)
    return export(trained, path, dtype, list(dict.fromkeys(elements)), portable)


def import_mace(
    source: PathLike,
    path: PathLike,
    *,
    dtype: str | None = None,
    portable: bool = False,
    elements: Sequence[str] | None = None,
    head: str | None = None,
    safeguard: bool = False,
) -> dict[str, Any]:
    """As `deploy`, from a `.model` file of mace-torch 0.3.

    Args:
        head: Which of several to keep.
        safeguard: Hand over to the ZBL repulsion where atoms are very close or dense.
    """
    require_export_arguments(path, dtype, elements)
    require_argument("head", head, isinstance(head, str | None), "a name")
    refuse_to_overwrite(path, [as_path(source, "source")])
    trained = read_mace(source, elements, head)
    return export_imported(trained, path, dtype, portable, safeguard)


def import_sevennet(
    source: PathLike,
    path: PathLike,
    *,
    dtype: str | None = None,
    portable: bool = False,
    elements: Sequence[str] | None = None,
    fidelity: str | None = None,
    safeguard: bool = False,
) -> dict[str, Any]:
    """As `import_mace`, from a checkpoint of SevenNet, or the name of one that `sevenn` ships.

    `fidelity` chooses among several.
    """
    require_export_arguments(path, dtype, elements)
    require_argument("fidelity", fidelity, isinstance(fidelity, str | None), "a name")
    refuse_to_overwrite(path, [checkpoint := checkpoint_of(source)])
    trained = read_sevennet(checkpoint, elements, fidelity)
    return export_imported(trained, path, dtype, portable, safeguard)


def export_imported(
    trained: TrainedModel, path: PathLike, dtype: str | None, portable: bool, safeguard: bool
) -> dict[str, Any]:
    trained = safeguarded(trained) if safeguard else trained
    return export(trained, path, dtype or trained.dtype, trained.statistics.elements, portable)


def require_export_arguments(path: PathLike, dtype: Any, elements: Any) -> None:
    as_path(path, "path")
    require_argument("dtype", dtype, isinstance(dtype, str | None), "'float32' or 'float64'")
    are_symbols = isinstance(elements, Collection) and all(isinstance(x, str) for x in elements)
    require_argument("elements", elements, elements is None or are_symbols, "a list of symbols")


def export(
    trained: TrainedModel, path: PathLike, dtype: str, elements: list[str], portable: bool = False
) -> dict[str, Any]:
    if dtype not in TOLERANCES:
        raise MLIPError(f"The dtype must be float32 or float64, not '{dtype}'.")
    options, statistics = trained.options, trained.statistics
    require_known(elements, statistics.elements)
    cautions = trained.hazards() + options.limits()
    for warning in cautions:
        logger.warning(warning)

    potential = trained.potential()
    parameters = potential.parameter_count()
    species = [statistics.elements.index(element) for element in elements]
    target = freeze_target(statistics, species, dtype)
    plan = None if portable else potential.plan(with_sample_of_elements(target, statistics))
    if plan is not None and trained.ellipsoids is not None:
        add_extrapolation(plan, trained.ellipsoids, statistics.elements)
    potential.freeze_(target._replace(compact=plan is not None and len(species) > FEW_ELEMENTS))
    potential.set_precision_(dtype)
    entry_points = EntryPoints(potential, elements, portable, cautions).eval()
    if plan is not None:
        settings = entry_points.plan_settings(plan)
        entry_points.engine = PlanRunner(plan, settings, trained, DTYPES[dtype])
        entry_points.engine.lend_weights_(potential)
    module, engine = torchscript.compile_module(entry_points), entry_points.engine
    saved = torchscript.to_bytes(module)

    metadata = {
        "format_version": FORMAT_VERSION,
        "architecture": options.architecture,
        "elements": elements,
        "cutoff": options.cutoff,
        "reach": options.reach,
        "units": {"energy": "eV", "length": "Angstrom"},
        "dtype": dtype,
        "parameters": parameters,
        "conservative": entry_points.conservative,
        "portable": portable,
        "plan": engine and engine.pointer(saved),
        "operators": torchscript.custom_operators(module),
        "halo_width": entry_points.halo_width,
        "reference_energies": {
            statistics.elements[s]: statistics.reference_energies[s] for s in species
        },
        "shortest_distances": {
            pair: distance
            for pair, distance in statistics.shortest_distances.items()
            if set(pair.split("-")) <= set(elements)
        },
        "trained_densities": list(statistics.trained_densities or ()) or None,
        "extrapolation": plan is not None and trained.ellipsoids is not None,
        "estimated_atoms": [name for name in statistics.estimated_atoms if name in elements],
        "stress_offset": trained.provenance.get("stress_offset", 0.0),
        "hazards": trained.hazards(),
        "limits": options.limits(),
        "check": check(trained, saved, dtype, elements),
        "provenance": {"torchmlip": torchmlip.__version__, "torch": str(torch.__version__)},
    }
    source = dict(trained.provenance.get("imported", {}))
    licence = source.pop("licence_text", None)
    if source:
        metadata["source"] = source
    records = {
        "metadata.json": json.dumps(metadata, indent=1).encode(),
        **trained.records(engine is None),
    }
    if licence:
        records["LICENSE"] = licence.encode()
    if engine is not None:
        records["plan.json"] = engine.plan.encode()
    with replacing(path) as temporary:
        temporary.write_bytes(torchscript.to_bytes(module, records))
    return metadata


def with_ellipsoids(trained: TrainedModel, sets: Iterable[StoredFrames]) -> TrainedModel:
    """So that its file gives `extrapolation`. Without a plan there are no descriptors for that."""
    potential, statistics = trained.potential(), trained.statistics
    target = freeze_target(statistics, list(range(len(statistics.elements))), "float32")
    if (plan := potential.plan(with_sample_of_elements(target, statistics))) is None:
        return trained
    potential.set_precision_("float32")
    settings = EntryPoints(potential, statistics.elements).plan_settings(plan)
    engine = open_engine(PlanRunner(plan, settings, trained, torch.float32).stored(), "The model")
    return replace(trained, ellipsoids=fit_ellipsoids(engine, plan, statistics.elements, sets))


def freeze_target(statistics: Statistics, species: list[int], dtype: str) -> FreezeTarget:
    shortest = 0.8 * min(statistics.shortest_distances.values(), default=0.6)
    target = FreezeTarget(TOLERANCES[dtype].tables, shortest, species, statistics.mean_neighbors)
    return target._replace(slope_tolerance=TOLERANCES[dtype].slopes)


def with_sample_of_elements(target: FreezeTarget, statistics: Statistics) -> FreezeTarget:
    """The knots that a few elements need, from the smallest atom to the largest, do for all."""
    by_size = sorted(target.species, key=radii_of(statistics.elements).tolist().__getitem__)
    places = torch.linspace(0, len(by_size) - 1, min(len(by_size), FEW_ELEMENTS)).round()
    return target._replace(species=[by_size[int(place)] for place in places])


def check(trained: TrainedModel, saved: bytes, dtype: str, elements: list[str]) -> dict[str, float]:
    """Compare the saved module, with its plan and without, with the trained model in float64."""
    structures = probe_structures(trained.statistics, elements, trained.options.cutoff)
    for atoms in structures:
        atoms.pbc = not trained.options.isolated_only
    reloaded = torchscript.from_bytes(saved)
    routes = [reloaded] + [reloaded.by_layers] * (reloaded.engine is not None)
    found = compare(EntryPoints(trained.potential(), elements), routes, structures)
    energy, force, largest = found.values()
    summary = (
        f"{energy:.1e} eV in an atom's energy and {force:.1e} eV/Å in a force "
        f"(on random packings, where the largest force is {largest:.3g} eV/Å)"
    )
    allowed = TOLERANCES[dtype].check * max(largest, 1.0)
    if not (energy <= allowed and force <= allowed):
        fix = "Try --dtype float64." if dtype == "float32" else "Did the training diverge?"
        raise MLIPError(
            f"The exported model differs from the trained one by {summary}, "
            f"so no file was written. {fix}"
        )
    logger.info(f"The exported model differs from the trained one by at most {summary}")
    return found
