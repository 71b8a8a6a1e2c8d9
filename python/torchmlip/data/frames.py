"""Structures with their labels, from the files that a user names."""

import glob
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress

from torchmlip.data.extxyz import read_extxyz
from torchmlip.errors import MLIPError, suggest

logger = logging.getLogger(__name__)

SUFFIXES = (".xyz", ".extxyz")
# The names that are found without being asked for, in any letter case, after "", "REF_" or "DFT_".
USUAL_NAMES = {
    "energy": ("energy", "free_energy"),
    "forces": ("forces", "force"),
    "stress": ("stress",),
    "virial": ("virial", "virials"),
}


class LabelKeys(NamedTuple):
    """The name of each label in the files; None to look for a usual one."""

    energy: str | None = None
    forces: str | None = None
    stress: str | None = None
    virial: str | None = None


class Labels(NamedTuple):
    """Reference values or predictions for one structure; None where there is none."""

    energy: float | None  # eV
    forces: np.ndarray | None  # [atoms, 3], eV/Å
    stress: np.ndarray | None  # [3, 3], eV/Å³, positive under tension


@dataclass(frozen=True)
class Frame:
    atoms: Atoms
    labels: Labels
    origin: str  # file and frame number, for messages


def volume_of(atoms: Atoms) -> float:
    """Zero where there is no stress: a molecule has none, whatever box it was saved with."""
    return float(atoms.cell.volume) if atoms.pbc.any() else 0.0


def find_files(sources: Sequence[str]) -> list[Path]:
    """Expand files, folders and glob patterns."""
    files: list[Path] = []
    for source in sources:
        path = Path(source).expanduser()
        if path.is_dir():
            found = sorted(file for file in path.rglob("*") if file.suffix.lower() in SUFFIXES)
            if not found:
                raise MLIPError(f"The folder {source} holds no .xyz or .extxyz file.")
        elif path.exists():
            found = [path]
        else:
            found = sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
            if not found:
                raise MLIPError(f"The data file {source} does not exist. Check the path.")
        files += found
    return files


def read_frames(sources: Sequence[str], keys: LabelKeys) -> list[Frame]:
    frames: list[Frame] = []
    seen: set[str] = set()
    for path in find_files(sources):
        structures = list(read_extxyz(path))
        if not structures:
            raise MLIPError(f"The data file {path} is empty.")
        seen.update(name for atoms in structures for name in values_of(atoms))
        frames += label_file(path, structures, keys)
    for label, key in keys._asdict().items():
        if key is not None and key not in seen:
            hint = suggest(key, sorted(seen)) if seen else "It has no keys at all."
            raise MLIPError(f"No frame of {', '.join(sources)} has the {label} key '{key}'. {hint}")
    return frames


def values_of(atoms: Atoms) -> dict[str, Any]:
    columns = {k: v for k, v in atoms.arrays.items() if k not in ("numbers", "positions")}
    return {**atoms.info, **columns}


def label_file(path: Path, structures: list[Atoms], keys: LabelKeys) -> list[Frame]:
    frames = []
    used: dict[str, set[str]] = {label: set() for label in LabelKeys._fields}
    for number, atoms in enumerate(structures, 1):
        origin = f"{path}, frame {number}"
        found = {label: choose_key(atoms, label, keys, origin) for label in used}
        for label, key in found.items():
            used[label].update([key] if key else [])
        frames.append(Frame(atoms, take_labels(atoms, LabelKeys(**found), origin), origin))
    used["stress"] |= used["virial"]
    counts = [
        f"{label} on {sum(getattr(frame.labels, label) is not None for frame in frames)}"
        + (f" ({', '.join(sorted(used[label]))})" if used[label] else "")
        for label in Labels._fields
    ]
    logger.info(f"Read {path}: {len(frames)} frames; {', '.join(counts)}")
    if used["stress"] and not all(volume_of(frame.atoms) for frame in frames):
        logger.warning(
            f"{path}: frames without a periodic cell have no stress; theirs is not used."
        )
    return frames


def choose_key(atoms: Atoms, label: str, keys: LabelKeys, origin: str) -> str | None:
    names = values_of(atoms)
    if (asked := getattr(keys, label)) is not None:
        return asked if asked in names else None
    if label in ("stress", "virial") and (keys.stress or keys.virial):
        return None
    usual = {prefix + name for prefix in ("", "ref_", "dft_") for name in USUAL_NAMES[label]}
    candidates = {name.lower(): name for name in names if name.lower() in usual}
    for name in list(candidates):
        if name.endswith("free_energy"):  # of the two, this one is consistent with the forces
            candidates.pop(name.replace("free_", ""), None)
    if len(candidates) > 1:
        raise MLIPError(
            f"{origin}: the {label} could be any of {', '.join(candidates.values())}. "
            f"Choose one with data.{label}_key (in 'mlip eval': --{label}-key)."
        )
    return next(iter(candidates.values()), None)


def take_labels(atoms: Atoms, keys: LabelKeys, origin: str) -> Labels:
    """Move the labels out of the structure."""

    def take(key: str | None, shapes: list[tuple[int, ...]]) -> np.ndarray | None:
        if key is None:
            return None
        value = np.asarray(atoms.arrays.pop(key) if key in atoms.arrays else atoms.info.pop(key))
        if (
            value.dtype.kind not in "fi"
            or value.shape not in shapes
            or not np.isfinite(value).all()
        ):
            raise MLIPError(
                f"{origin}: '{key}' must be {np.prod(shapes[0], dtype=int)} finite number(s). "
                "Correct it, or remove the frame."
            )
        return value.astype(float)

    def take_tensor(key: str | None) -> np.ndarray | None:
        value = take(key, [(9,), (3, 3), (6,)])
        if value is None or not volume_of(atoms):
            return None
        matrix = voigt_6_to_full_3x3_stress(value) if value.size == 6 else value.reshape(3, 3)
        return (matrix + matrix.T) / 2

    energy, forces = take(keys.energy, [()]), take(keys.forces, [(len(atoms), 3)])
    stress, virial = take_tensor(keys.stress), take_tensor(keys.virial)
    if virial is not None:
        implied = -virial / volume_of(atoms)
        if stress is not None and not np.allclose(stress, implied, rtol=1e-3, atol=1e-5):
            raise MLIPError(
                f"{origin}: '{keys.stress}' and '{keys.virial}' disagree. Choose one with "
                "data.stress_key or data.virial_key (in 'mlip eval': --stress-key, --virial-key)."
            )
        stress = implied
    return Labels(None if energy is None else float(energy), forces, stress)
