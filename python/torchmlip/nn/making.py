"""A new module, or that of a stored model."""

import tempfile
from collections.abc import Collection, Iterable, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase.build import bulk
from ase.data import atomic_numbers, chemical_symbols

from torchmlip.data.frames import Frame, Labels
from torchmlip.data.in_memory import as_array, holds_frames, save_frames
from torchmlip.data.reading import FrameReader
from torchmlip.deployment.importers.safeguard import fixed_onsets
from torchmlip.deployment.kept_frame import as_record, typical_structure
from torchmlip.deployment.trained import TrainedModel, read_trained
from torchmlip.errors import MLIPError, require_argument
from torchmlip.files import PathLike
from torchmlip.models.contract import Statistics
from torchmlip.models.options import ModelOptions
from torchmlip.models.potential import DTYPES, Potential
from torchmlip.nn.module import Module
from torchmlip.training.config import Config, resolve_config
from torchmlip.training.dataset import MOST_COMPARED_FRAMES, measured
from torchmlip.training.intake import take_in
from torchmlip.training.statistics import calibrate_, calibration_frames, measure, survey_of

USUAL_NEIGHBORS = 25  # within 5 Å: between a small molecule and a liquid
PACKING_SPACING, PACKING_RATTLE = 2.0, 0.3  # Å; a little denser than water


def build(
    architecture: str,
    elements: Iterable[str | int],
    *,
    frames: Any = None,
    reference_energies: Mapping[str, float] | None = None,
    dtype: str | torch.dtype = "float32",
    **options: Any,
) -> Module:
    """A module with random weights, drawn from torch's global generator.

    Args:
        architecture: As `model.architecture`, such as "pace".
        elements: Symbols or atomic numbers.
        frames: Labelled frames, as `data.train` takes them. The model then gets its scales, its
            reference energies and its trained region from them, as in `mlip train`.
        reference_energies: Of the lone atoms in eV, by symbol.
        dtype: float32 or float64.
        options: Any other key of the `model` section, such as `preset` or `channels`.
    """
    precision, symbols = str(dtype).removeprefix("torch."), as_symbols(elements)
    require_argument("dtype", dtype, precision in DTYPES, "float32 or float64")
    is_mapping = isinstance(reference_energies, Mapping | None)
    require_argument("reference_energies", reference_energies, is_mapping, "a dictionary")
    with tempfile.TemporaryDirectory() as folder:
        files = save_frames(frames, Path(folder), "frames") if holds_frames(frames) else frames
        data = {"train": folder if frames is None else files}
        data["reference_energies"] = reference_energies
        config = resolve_config({"data": data, "model": {"architecture": architecture, **options}})
        make = without_frames if frames is None else from_frames
        statistics, samples, provenance = make(config, symbols)
    potential = Potential(config.model, statistics)
    calibrate_(potential, samples)
    start = TrainedModel(config.model, statistics, potential.state_dict(), precision, provenance)
    return Module(start, precision, symbols).train()


def load(path: PathLike) -> Module:
    """The module of a model file, checkpoint or run folder, in its dtype and in evaluation mode."""
    trained, metadata = read_trained(path)
    elements = metadata.get("elements", trained.statistics.elements)
    return Module(trained, metadata.get("dtype", trained.dtype), elements).eval()


def as_symbols(elements: Any) -> list[str]:
    """Each once, by atomic number."""
    expected = "a list of symbols or atomic numbers, such as ['H', 'O']"
    is_list = isinstance(elements, Iterable) and not isinstance(elements, str)
    require_argument("elements", elements, is_list, expected)
    given = [x if isinstance(x, str) else as_array(x).tolist() for x in elements]
    numbers = [atomic_numbers.get(x) if isinstance(x, str) else x for x in given]
    are_known = (isinstance(z, Integral) and 0 < int(z) < len(chemical_symbols) for z in numbers)
    require_argument("elements", given, bool(given) and all(are_known), expected)
    return [chemical_symbols[number] for number in sorted({int(z or 0) for z in numbers})]


Start = tuple[Statistics, Collection[Frame], dict[str, Any]]  # with a provenance


def from_frames(config: Config, elements: list[str]) -> Start:
    taken = take_in(FrameReader(config.data.train, config.data), config.data)
    if not len(frames := taken.frames):
        raise MLIPError("None of 'frames' has an energy, forces or a stress. Leave them out.")
    survey = survey_of(measured(taken, config.model), np.zeros(len(frames), bool), config)
    statistics = measure(frames, survey, config)
    if statistics.elements != elements:
        raise MLIPError(
            f"The frames hold {', '.join(statistics.elements)}, but 'elements' are "
            f"{', '.join(elements)}. Name the same ones."
        )
    typical = as_record(typical_structure(frames.spread(MOST_COMPARED_FRAMES)))
    samples = calibration_frames(frames, float(frames.sizes.mean()), statistics)
    return statistics, samples, {"frame": typical}


def without_frames(config: Config, elements: list[str]) -> Start:
    options, given = config.model, config.data.reference_energies
    energies = given if isinstance(given, dict) else dict.fromkeys(elements, 0.0)
    if missing := [name for name in elements if name not in energies]:
        raise MLIPError(f"'reference_energies' lacks {', '.join(missing)}. Give one for each.")
    statistics = Statistics(
        elements=elements,
        mean_neighbors=USUAL_NEIGHBORS * (options.cutoff / 5) ** 3,
        energy_scale=1.0,
        reference_energies=[energies[name] for name in elements],
        anchored=given is not None,
        **(fixed_onsets(elements, options.cutoff) if hands_over(options) else {}),
    )
    return statistics, [dense_packing(elements, not options.isolated_only)], {}


def dense_packing(elements: list[str], is_periodic: bool) -> Frame:
    """It stands in for the frames. Scales from a sparser one would make their energies huge."""
    generator = np.random.default_rng(0)
    atoms = bulk("H", "sc", a=PACKING_SPACING).repeat(4)
    atoms.symbols, atoms.pbc = generator.choice(elements, len(atoms)).tolist(), is_periodic
    atoms.rattle(PACKING_RATTLE, rng=generator)
    return Frame(atoms, Labels(None, None, None), "A dense packing")


def hands_over(options: ModelOptions) -> bool:
    return options.zbl and options.takes_any_lengths
