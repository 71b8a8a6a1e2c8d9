"""Finds frames whose energies count from different zeros, as those of two DFT codes do."""

from array import array

import numpy as np

from torchmlip.data.block import Block
from torchmlip.data.compositions import EnergyTable

CRUSHED = 0.6  # of the covalent distance; a closer pair can have any energy
STRAINED = 5.0  # eV/Å, RMS; likewise
IMPOSSIBLE_GAP = 30.0  # eV per atom, with no frame in between
DOUBTFUL_GAP = 1.0  # eV per atom, between two files at the same density
SAME_DENSITY = 0.1  # of ln ρ
MOST_COMPARED_FILES = 30
ADVICE = (
    "Use frames of one code with one set of settings, or leave some energies out with "
    "config_energy_weight=0 in their comment lines."
)


class EnergyZeros:
    def __init__(self) -> None:
        self._energies = EnergyTable()
        self._numbers: set[int] = set()
        self._files: dict[str, int] = {}
        self._columns: dict[str, array] = {
            "file": array("i"),
            "frame": array("i"),
            "density": array("f"),
        }

    def add(
        self, block: Block, force_sizes: np.ndarray, contacts: np.ndarray, densities: np.ndarray
    ) -> None:
        """By frame: the RMS force, the closest contact and the mean local density."""
        is_calm = ~np.isnan(block.energies) & (contacts >= CRUSHED) & ~(force_sizes > STRAINED)
        self._energies.add_block(block, is_calm)
        self._numbers.update(np.unique(block.numbers[is_calm[block.owners]]).tolist())
        files = (self._files.setdefault(file, len(self._files)) for file in block.files[is_calm])
        self._columns["file"].extend(files)
        self._columns["frame"].extend(block.places[is_calm].tolist())
        self._columns["density"].extend(densities[is_calm].tolist())

    def _residuals(self) -> np.ndarray:
        return self._energies.fit(sorted(self._numbers)).residuals

    def _origin(self, index: int) -> str:
        file, frame = (int(self._columns[name][index]) for name in ("file", "frame"))
        return f"{list(self._files)[file]}, frame {frame}"

    def contradiction(self) -> str:
        """Says where the energies split into groups that no chemistry could join, if they do."""
        residuals = self._residuals()
        order = residuals.argsort(kind="stable")
        gaps = np.diff(residuals[order])
        if gaps.max(initial=0.0) < IMPOSSIBLE_GAP:
            return ""
        low, high = np.split(order, [gaps.argmax() + 1])
        return (
            f"The energies have different zeros: {len(high)} frame(s), such as "
            f"{self._origin(high.min())}, lie {gaps.max():.4g} eV per atom above {len(low)}, such "
            f"as {self._origin(low.min())}. {ADVICE}"
        )

    def doubt(self) -> str:
        """Names two files that lie far apart in energy wherever their densities agree."""
        if len(self._files) < 2:
            return ""
        files, densities = (np.array(self._columns[name]) for name in ("file", "density"))
        residuals, bins = self._residuals(), np.round(np.log(densities + 1e-9) / SAME_DENSITY)
        ranges = {}  # by file and density: the lowest and the highest energy
        for file in np.bincount(files.astype(int)).argsort()[::-1][:MOST_COMPARED_FILES]:
            found = {x: residuals[(files == file) & (bins == x)] for x in set(bins[files == file])}
            ranges[list(self._files)[file]] = {k: (x.min(), x.max()) for k, x in found.items()}
        for high, above in ranges.items():
            for low, below in ranges.items():
                gaps = [above[x][0] - below[x][1] for x in above.keys() & below.keys()]
                if min(gaps, default=0.0) > DOUBTFUL_GAP:
                    return (
                        f"At the same density, the frames of {high} lie {min(gaps):.3g} eV per "
                        f"atom above those of {low}. They may have different zeros. {ADVICE}"
                    )
        return ""
