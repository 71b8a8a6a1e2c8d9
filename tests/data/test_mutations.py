"""A file that lost, doubled or swapped a line, or was cut, gives right frames or a clear error."""

import os
import re
import shutil
from pathlib import Path

import ase
import numpy as np
import pytest
from support.samples import CASES, OPTIONS, read
from torchmlip import MLIPError
from torchmlip.data.geometry import Ruler
from torchmlip.data.options import ReadOptions
from torchmlip.data.reading import FrameReader

MUTATIONS = int(os.environ.get("TORCHMLIP_MUTATIONS", 60))  # for each file
OF_ASE = Path(ase.__file__).parent / "test" / "testdata"
FILES = [
    "abacus-scf/OUT.ABACUS/running_scf.log",
    "abacus-md/OUT.ABACUS/MD_dump",
    "cp2k-cell-digits/run1.out",
    "cp2k-cell-opt-cg/run1.out",
    "cp2k-cell-opt-cg/w-1.cell",
    "cp2k-extxyz-npt/w-pos-1.xyz",
    "cp2k-forces-file-renamed/w-forces-frc-1.xyz",
    "cp2k-npt-no-cell-file/run1.out",
    "cp2k-restart-two-outputs/w-pos-1.xyz",
    "deepmd-frozen-atoms/system/coord.raw",
    "gaussian/h2.log",
    "lammps-dump/real.dump",
    "matpes/frames.json",
    "ml-ab/ML_ABN",
    "orca/h2.out",
    "outcar-energy-before-forces/OUTCAR",
    "qe-md-restart/pw.out",
    "vasprun-zr-as-r/vasprun.xml",
    "xyz-same-label-twice/frames.xyz",
]
REAL_FILES = ["vasp/h2o-md/OUTCAR", "qe/vc-relax.out", "mtp/molecule.cfg", "n2p2/cu2s/input.data"]
UNCOUNTED = re.compile(r"atom +-?\d+\.| *Atomic positions read from")  # n2p2 and pw.x
RULER = Ruler(2.0, 2.0)
NUMBER = re.compile(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?")


def shape_of(line):
    return re.sub(r"\b[A-Z][a-z]?\b", "X", NUMBER.sub("0", line)).split()


def mutants(lines):
    """Nothing shows that two rows of one table were swapped, or that a line is gone
    which the file says nothing else of."""
    generator = np.random.default_rng(0)
    # Most lines of a long output do not matter, so those near a label are drawn more often.
    is_label = [bool(re.search(r"(?i)force|toten|lattice|cell|position|in kb", x)) for x in lines]
    chances = 0.02 + (np.convolve(is_label, np.ones(6))[: len(lines)] > 0)
    for index in generator.choice(len(lines), MUTATIONS, p=chances / chances.sum()):
        line, before, after = lines[index], lines[:index], lines[index + 1 :]
        kind = generator.choice(["cut", "drop", "double", "swap"])
        if kind == "cut":
            yield kind, index, [*before, line[: generator.integers(len(line))]]
        elif kind == "swap" and after and shape_of(line) != shape_of(after[0]):
            yield kind, index, [*before, after[0], line, *after[1:]]
        elif kind != "swap" and not UNCOUNTED.match(line):
            yield kind, index, [*before, *[line] * (2 * (kind == "double")), *after]


def is_right(found, frame):
    """A label may be missing, and a cell may have lost its last digits."""
    one, other = found.atoms, frame.atoms
    pairs = [(one.numbers, other.numbers), (one.pbc, other.pbc), (one.positions, other.positions)]
    pairs += [pair for pair in zip(found.labels, frame.labels, strict=True) if pair[0] is not None]
    is_same = (np.shape(a) == np.shape(b) and np.allclose(a, b, 0, 2e-6) for a, b in pairs)
    return all(is_same) and np.allclose(one.cell, other.cell, 0, 1e-3)


def read_and_measure(folder, options):
    """As `mlip data` and `mlip train` do."""
    frames = []
    for block in FrameReader([str(folder)], ReadOptions(**options)).blocks():
        RULER(block)
        frames += block.frames()
    return frames


def assert_right_or_refused(folder, file, **options):
    whole, faults, tried = read(folder, **options), [], 0
    for kind, index, lines in mutants(file.read_text().splitlines(True)):
        file.write_text("".join(lines))
        tried += 1
        try:
            frames = read_and_measure(folder, options)
        except MLIPError as error:
            assert str(folder) in str(error)
        else:
            if not all(any(is_right(found, frame) for frame in whole) for found in frames):
                faults.append(f"{kind} line {index + 1}")
    assert not sorted(set(faults))
    assert tried > MUTATIONS / 4


@pytest.mark.parametrize("name", FILES)
def test_cases(tmp_path, name):
    case = name.partition("/")[0]
    assert_right_or_refused(shutil.copytree(CASES / case, tmp_path / case), tmp_path / name)


@pytest.mark.parametrize("name", REAL_FILES)
def test_real_files(real_data, tmp_path, name):
    text = (real_data / "formats" / name).read_text()
    (tmp_path / "data").write_text(text[:30_000] if "n2p2" in name else text)
    assert_right_or_refused(tmp_path, tmp_path / "data", **OPTIONS.get(name, {}))


@pytest.mark.parametrize("name", ["aims/relax.out", "castep/md.castep"])
def test_the_samples_of_ase(tmp_path, name):
    assert_right_or_refused(tmp_path, Path(shutil.copy(OF_ASE / name, tmp_path)))
