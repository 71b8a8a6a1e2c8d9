"""Predictions as extended XYZ."""

from collections.abc import Sequence

import ase.io
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from torchmlip.data.frames import Frame, Labels
from torchmlip.files import PathLike, replacing


def with_prediction(frame: Frame, predicted: Labels) -> Atoms:
    """The prediction under ASE's own names, and the labels under REF_energy and so on."""
    atoms = frame.atoms.copy()
    results = {}
    for name in Labels._fields:
        store = atoms.arrays if name == "forces" else atoms.info
        if name in store:  # a value that was not the label
            store[f"input_{name}"] = store.pop(name)
        label, value = getattr(frame.labels, name), getattr(predicted, name)
        convert = full_3x3_to_voigt_6_stress if name == "stress" else lambda same: same
        if label is not None:
            store[f"REF_{name}"] = convert(label)
        if value is not None:
            results[name] = convert(value)
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms


def write_predictions(
    path: PathLike, frames: Sequence[Frame], predictions: Sequence[Labels]
) -> None:
    structures = [with_prediction(*pair) for pair in zip(frames, predictions, strict=True)]
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        ase.io.write(file, structures, format="extxyz")
