"""Frames as extended XYZ, with ASE's standard keys."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io.extxyz import write_extxyz
from ase.io.formats import open_with_compression
from ase.stress import full_3x3_to_voigt_6_stress

from torchmlip.data.frames import Frame, Labels
from torchmlip.data.labels import LAST_RESORT, USUAL_NAMES
from torchmlip.files import PathLike, replacing

LABEL_LIKE = set(LAST_RESORT.values()).union(*USUAL_NAMES.values())


def as_results(labels: Labels) -> dict[str, object]:
    stress = None if labels.stress is None else full_3x3_to_voigt_6_stress(labels.stress)
    return {k: x for k, x in labels._replace(stress=stress)._asdict().items() if x is not None}


def tidy_info_(atoms: Atoms) -> None:
    for name, value in list(atoms.info.items()):
        if isinstance(value, str) and not value:  # ASE would take the next key for its value
            del atoms.info[name]
        elif isinstance(value, str):
            atoms.info[name] = " ".join(value.splitlines())
        elif name == "adsorbate_info":  # a hint of ASE's slab builders, which its writer warns of
            del atoms.info[name]


def with_results(frame: Frame, predicted: Labels | None) -> Atoms:
    """ASE's own names hold the prediction, and then REF_energy and so on the labels."""
    atoms = frame.atoms.copy()
    for values in (atoms.info, atoms.arrays):  # those that were not chosen must not pass for labels
        for name in [name for name in values if name.lower() in LABEL_LIKE]:
            values[f"input_{name}"] = values.pop(name)
    tidy_info_(atoms)
    if predicted is not None:
        for name, label in as_results(frame.labels).items():
            (atoms.arrays if name == "forces" else atoms.info)[f"REF_{name}"] = label
    atoms.calc = SinglePointCalculator(atoms, **as_results(predicted or frame.labels))
    return atoms


@contextmanager
def frame_writer(path: PathLike | None) -> Iterator[Callable[[Frame, Labels | None], None]]:
    """Yields the function to call with each frame. Without a path, it does nothing."""
    if path is None:
        yield lambda frame, predicted: None
        return
    with replacing(path) as temporary, open_with_compression(str(temporary), "w") as file:
        yield lambda frame, predicted: write_extxyz(file, with_results(frame, predicted))
