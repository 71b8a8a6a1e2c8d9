"""One calculation, as a worker does it. The worker may be on another node."""

import functools
import hashlib
import os
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator, PropertyNotImplementedError

from torchmlip.calculators import is_model_file, make_calculator
from torchmlip.data.frames import Labels, volume_of
from torchmlip.deployment.metadata import read_metadata
from torchmlip.errors import cause_of


class Labeller(NamedTuple):
    name: str  # a model file's full path, or module:callable
    identity: str  # as its labels record it
    home: Path  # the user's working folder, where their module may lie

    @classmethod
    def named(cls, name: str) -> Self:
        if not is_model_file(name):
            return cls(name, name, Path.cwd())
        read_metadata(path := Path(name).expanduser().absolute())
        digest = hashlib.sha256(path.read_bytes()).hexdigest()[:16]
        return cls(str(path), f"sha256:{digest}", Path.cwd())


class Success(NamedTuple):
    labels: Labels
    program: str


class Failure(NamedTuple):
    cause: str
    details: str


@functools.lru_cache(1)
def model_calculator(labeller: Labeller) -> BaseCalculator:
    return make_calculator(labeller.name)


def calculate(labeller: Labeller, atoms: Atoms, folder: Path) -> Success | Failure:
    """It raises only where the calculator cannot be made, which no other frame would get past.

    A program gets a new calculator for each frame, so that no label depends on the one before.
    """
    if is_model_file(labeller.name):
        atoms.calc, program = model_calculator(labeller), f"model {Path(labeller.name).name}"
    else:
        if str(labeller.home) not in sys.path:
            sys.path.append(str(labeller.home))
        atoms.calc = make_calculator(labeller.name)
        program = str(getattr(atoms.calc, "name", type(atoms.calc).__name__))
        if hasattr(atoms.calc, "directory"):
            is_path = isinstance(atoms.calc.directory, os.PathLike)
            atoms.calc.directory = folder if is_path else str(folder)
    try:
        return Success(labels_of(atoms), program)
    except Exception as error:  # of the user's program, so of any kind
        return Failure(f"{type(error).__name__}: {cause_of(error)}", traceback.format_exc())


def labels_of(atoms: Atoms) -> Labels:
    """The stress comes first: a program that computes only what is asked then runs once."""
    stress = None
    if volume_of(atoms):
        with suppress(PropertyNotImplementedError):
            stress = atoms.get_stress(voigt=False)
    forces, energy = np.array(atoms.get_forces(), float), atoms.get_potential_energy()
    # With smearing, the forces are the gradient of the free energy.
    energy = getattr(atoms.calc, "results", {}).get("free_energy", energy)
    labels = Labels(float(energy), forces, stress)
    if forces.shape != (len(atoms), 3):
        raise ValueError(f"the forces have the shape {forces.shape}")
    if not all(np.isfinite(label).all() for label in labels if label is not None):
        raise ValueError("a result is not finite")
    return labels
