"""The files of `formats` in the shared data, and the options that each needs."""

from pathlib import Path

from torchmlip.data.options import ReadOptions
from torchmlip.data.reading import FrameReader

CASES = Path(__file__).parents[1] / "data" / "cases"
OPTIONS = {
    "n2p2/water/input.data": {"energy_unit": "Hartree", "length_unit": "Bohr"},
    "n2p2/cu2s/input.data": {"energy_unit": "eV", "length_unit": "Angstrom"},
    "mtp/periodic.cfg": {"type_map": ["W"]},
    "mtp/molecule.cfg": {"type_map": ["C", "H"]},
    "sgdml/ethanol.npz": {"energy_unit": "kcal/mol", "length_unit": "Angstrom"},
}


def read(*paths, **options):
    return list(FrameReader([str(path) for path in paths], ReadOptions(**options)))


def read_sample(real_data, name, path=None):
    """The sample, or a changed copy of it at `path`."""
    return read(path or real_data / "formats" / name, **OPTIONS.get(name, {}))


def as_numbers(frames):
    """All that the frames hold, in a form that `==` compares."""
    return [
        [x.tolist() for x in (f.atoms.numbers, f.atoms.positions, f.atoms.cell.array, f.atoms.pbc)]
        + [x.tolist() if hasattr(x, "tolist") else x for x in f.labels]
        for f in frames
    ]
