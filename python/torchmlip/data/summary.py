"""What `mlip data` reports."""

import hashlib
from array import array
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from torchmlip.data.block import Block
from torchmlip.data.frames import Labels
from torchmlip.data.geometry import Ruler
from torchmlip.data.reading import FileLog
from torchmlip.data.survey import Survey

CUTOFF = 5.0  # Å
OUTLYING = 10.0  # robust standard deviations
LEAST_ENERGY_SPREAD, LEAST_FORCE_SPREAD = 0.05, 1.0  # eV per atom and eV/Å
CLOSEST_USUAL_CONTACT = 0.55  # of the covalent radii
MOST_LISTED = 10
RANGES = {
    "atoms": ("Atoms in a frame", ""),
    "volume_per_atom": ("Volume per atom", "Å³"),
    "energy_per_atom": ("Energy per atom", "eV"),
    "largest_force": ("Largest force", "eV/Å"),
    "pressure": ("Pressure", "eV/Å³"),
}


class Summary:
    def __init__(self) -> None:
        self.survey = Survey(CUTOFF)
        self._ruler = Ruler(CUTOFF, CUTOFF)
        self.config_types: Counter[str] = Counter()
        self.fixed_atoms = 0
        self._columns = {name: array("d") for name in (*RANGES, "contact")}  # NaN where absent
        self._geometries = array("Q")

    def add(self, block: Block) -> None:
        geometry = self._ruler(block)
        self.survey.add(block, geometry)
        columns = {
            "atoms": block.sizes,
            "volume_per_atom": np.where(block.volumes > 0, block.volumes / block.sizes, np.nan),
            "energy_per_atom": block.energies / block.sizes,
            "largest_force": block.largest(np.linalg.norm(block.forces, axis=1)),
            "pressure": -block.stresses.trace(0, 1, 2) / 3,
            "contact": geometry.contacts(),
        }
        for name, values in columns.items():
            self._columns[name].extend(values.tolist())
        self.config_types.update(filter(None, block.config_types))
        self.fixed_atoms += int(block.fixed.sum())
        atoms = np.column_stack([block.numbers, block.positions.round(5) + 0.0])
        cells = (block.cells * block.pbc[:, :, None]).round(5) + 0.0
        for own, cell in zip(np.split(atoms, block.starts[1:]), cells, strict=True):
            digest = hashlib.blake2b(own.tobytes() + cell.tobytes(), digest_size=8).digest()
            self._geometries.append(int.from_bytes(digest))

    def as_dict(self, files: Sequence[FileLog], doubts: Sequence[str]) -> dict[str, Any]:
        ends = np.cumsum([file.frames for file in files])

        def origin(index: int | np.integer) -> str:
            file = int(np.searchsorted(ends, index, "right"))
            return f"{files[file].path}, frame {index + 1 - ends[file] + files[file].frames}"

        columns = {name: np.array(column) for name, column in self._columns.items()}
        _, firsts, kinds = np.unique(self._geometries, return_index=True, return_inverse=True)
        repeats = np.flatnonzero(firsts[kinds] != np.arange(len(kinds)))
        shortest, atoms = self.survey.shortest_distances(), self.survey.atoms
        return {
            "frames": len(kinds),
            "elements": [chemical_symbols[number] for number in sorted(atoms)],
            "atoms": {chemical_symbols[number]: atoms[number] for number in sorted(atoms)},
            "fixed_atoms": self.fixed_atoms,
            "periodic_frames": int(np.isfinite(columns["volume_per_atom"]).sum()),
            "labels": {x: sum(file.counts[x] for file in files) for x in Labels._fields},
            "config_types": dict(self.config_types.most_common()),
            "ranges": {
                name: [float(np.nanmin(columns[name])), float(np.nanmax(columns[name]))]
                for name in RANGES
                if np.isfinite(columns[name]).any()
            },
            "force_rms": self.survey.force_rms,
            "mean_neighbors": self.survey.mean_neighbors,
            "shortest_distances": {pair: found[0] for pair, found in shortest.items()},
            "shortest_distance_frames": {pair: found[1] for pair, found in shortest.items()},
            "outliers": [{"frame": origin(i), "reason": why} for i, why in self._outliers(columns)],
            "duplicates": [{"frame": origin(i), "of": origin(firsts[kinds[i]])} for i in repeats],
            "doubts": [*doubts, *self.survey.doubts()],
            "files": [{"path": str(f.path), "format": f.format, "frames": f.frames} for f in files],
        }

    def _outliers(self, columns: dict[str, np.ndarray]) -> list[tuple[int, str]]:
        found = []
        labelled = np.flatnonzero(np.isfinite(columns["energy_per_atom"]))
        if len(labelled):
            usual = np.ones(len(labelled), bool)
            for _ in range(3):  # a gross outlier bends the first fit
                residuals = self.survey.energies.fit(
                    sorted(self.survey.atoms), used=usual
                ).residuals
                excess = robust_excess(residuals, LEAST_ENERGY_SPREAD)
                usual = np.abs(excess) < OUTLYING
            found += [
                (index, f"its energy is {residual:+.3g} eV per atom from others of its elements")
                for index, residual in zip(labelled[~usual], residuals[~usual], strict=True)
            ]
        forces, contacts = columns["largest_force"], columns["contact"]
        if np.isfinite(forces).any():
            large = np.flatnonzero(robust_excess(forces, LEAST_FORCE_SPREAD) > OUTLYING)
            found += [(index, f"it has a force of {forces[index]:.3g} eV/Å") for index in large]
        found += [
            (index, f"two atoms are at {contacts[index]:.0%} of their covalent distance")
            for index in np.flatnonzero(contacts < CLOSEST_USUAL_CONTACT)
        ]
        return sorted(found)


def robust_excess(values: np.ndarray, least_spread: float) -> np.ndarray:
    """The distance from the median, in standard deviations that outliers cannot inflate."""
    offsets = values - np.nanmedian(values)
    return offsets / max(1.48 * np.nanmedian(np.abs(offsets)), least_spread)


def as_text(summary: dict[str, Any]) -> str:
    def counted(counts: dict[str, int]) -> str:
        rest = f", and {len(counts) - 120} more" if len(counts) > 120 else ""
        return ", ".join(f"{name} {count:,}" for name, count in list(counts.items())[:120]) + rest

    def listed(title: str, items: list[str]) -> list[tuple[str, str]]:
        rest = [f"and {len(items) - MOST_LISTED} more (see --json)"] * (len(items) > MOST_LISTED)
        return [
            ("" if n else title, x) for n, x in enumerate(items[:MOST_LISTED] + rest or ["none"])
        ]

    distances, frames = summary["shortest_distances"], summary["shortest_distance_frames"]
    rows = [
        ("Frames", f"{summary['frames']:,} ({summary['periodic_frames']:,} periodic)"),
        ("Atoms by element", counted(summary["atoms"])),
        ("Fixed atoms", f"{summary['fixed_atoms']:,}" if summary["fixed_atoms"] else ""),
        ("Frames with labels", counted(summary["labels"])),
        ("Configuration types", counted(summary["config_types"])),
        *(
            (RANGES[name][0], f"{low:.6g} to {high:.6g} {RANGES[name][1]}".strip())
            for name, (low, high) in summary["ranges"].items()
        ),
        ("Force RMS", f"{summary['force_rms']:.4g} eV/Å" if summary["labels"]["forces"] else ""),
        ("Neighbours", f"{summary['mean_neighbors']:.1f} for each atom, within {CUTOFF:g} Å"),
        *listed(
            "Shortest distances",
            [
                f"{p} {distances[p]:.3f} Å ({frames[p]})"
                for p in sorted(distances, key=distances.get)
            ],
        ),
        *listed("Outliers", [f"{x['frame']}: {x['reason']}" for x in summary["outliers"]]),
        *listed("Duplicates", [f"{x['frame']} repeats {x['of']}" for x in summary["duplicates"]]),
    ]
    return "\n".join(f"{title:<21}{text}" for title, text in rows if text)
