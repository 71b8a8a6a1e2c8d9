"""The formats, and how a file shows which one it has. A new one needs one entry here."""

import re
from collections.abc import Callable, Iterator
from fnmatch import fnmatch
from pathlib import Path

from torchmlip.data.formats import ase_outputs, cp2k_files, dpdata_files, npz, pymatgen_json, spice
from torchmlip.data.formats.ase_files import read_db, read_lmdb, read_traj
from torchmlip.data.formats.common import Format, Reader, Record, parse_text
from torchmlip.data.formats.cp2k import WITHOUT_UNIT, read_cp2k
from torchmlip.data.formats.deepmd import deepmd_inputs, read_deepmd
from torchmlip.data.formats.espresso import parse_espresso
from torchmlip.data.formats.extxyz import parse_extxyz, with_lammps_stress
from torchmlip.data.formats.lammps_dump import parse_dump
from torchmlip.data.formats.ml_ab import parse_ml_ab
from torchmlip.data.formats.mtp import parse_mtp
from torchmlip.data.formats.n2p2 import parse_n2p2
from torchmlip.data.formats.outcar import parse_outcar
from torchmlip.data.formats.vasprun import parse_vasprun
from torchmlip.data.options import ReadOptions
from torchmlip.data.text import Lines, first_bytes, first_text, plain_name


def text(parse: Callable[[Lines], Iterator[Record]]) -> Reader:
    return lambda path, _: parse_text(path, parse)


def text_with_options(parse: Callable[[Lines, ReadOptions], Iterator[Record]]) -> Reader:
    return lambda path, options: parse_text(path, lambda lines: parse(lines, options))


def binary(read: Callable[[Path], Iterator[Record]]) -> Reader:
    return lambda path, _: read(path)


def with_types(read: Callable[[Path, list[str] | None], Iterator[Record]]) -> Reader:
    return lambda path, options: read(path, options.type_map)


def through_ase(name: str, program: ase_outputs.Program, signature: str) -> Format:
    return Format(name, lambda path, _: ase_outputs.read_output(path, program), "own", signature)


DEEPMD = Format("DeePMD", with_types(read_deepmd), "usual", "", inputs=deepmd_inputs)
OUTCAR = Format("VASP OUTCAR", text(parse_outcar), "own", r"(?m)^\s*vasp\.\d", ("outcar*",))
VASPRUN = Format(
    "VASP vasprun.xml",
    text(parse_vasprun),
    "own",
    r"\A\s*(<\?xml.*?>\s*)?<modeling>",
    ("vasprun*",),
)
ML_AB = Format(
    "VASP ML_AB", text(parse_ml_ab), "own", r"\A.*\n\s*\*+\s+the number of configurations"
)
CP2K = Format(
    "CP2K",
    binary(read_cp2k),
    "own",
    rf"{cp2k_files.TRAJECTORY}|{cp2k_files.OUTPUT}",
    inputs=lambda path: cp2k_files.run_files(path).all(),
    wrong_scale=WITHOUT_UNIT,
)
EXTXYZ = Format(
    "extended XYZ",
    text_with_options(lambda lines, o: (with_lammps_stress(x, o) for x in parse_extxyz(lines))),
    "usual",
    r"\A\s*\d+[ \t]*\n(.*properties\s*=|.*\n\s*[a-z]{1,2}(\s+[-+]?[\d.]\S*){3})",
    ("*.xyz", "*.extxyz"),
    {},
)
CASTEP = through_ase("CASTEP", ase_outputs.CASTEP, r"(welcome|materials studio).*castep")
CASTEP_TRAJECTORY = through_ase(
    "CASTEP md or geom", ase_outputs.CASTEP_TRAJECTORY, r"(?s)\A\s*begin header.*<-- e"
)
LAMMPS_DUMP = Format(
    "LAMMPS dump", text_with_options(parse_dump), "usual", r"\A\s*item: (time|units)", (), {}
)
HDF5 = re.compile(b"\x89HDF")
FORMATS = (
    CP2K,  # its trajectories are in Hartree, so they must never pass for extended XYZ
    EXTXYZ,
    VASPRUN,
    OUTCAR,
    ML_AB,
    Format("Quantum ESPRESSO", text(parse_espresso), "own", r"program\s+pwscf", ("*.pwo",)),
    through_ase("FHI-aims", ase_outputs.AIMS, r"invoking fhi-aims|description geometry\.in"),
    CASTEP,
    CASTEP_TRAJECTORY,
    through_ase("ORCA", ase_outputs.ORCA, r"\* o r c a \*"),
    through_ase("Gaussian", ase_outputs.GAUSSIAN, r"entering gaussian system|gaussian, inc\."),
    Format(
        "ABACUS",
        binary(dpdata_files.read_abacus),
        "own",
        r"(?s)\A.{0,2000}abacus.*reading general information",
        inputs=dpdata_files.abacus_inputs,
    ),
    LAMMPS_DUMP,
    Format(
        "n2p2",
        text(parse_n2p2),
        "unstated",
        r"\A\s*(#.*\s+)*begin\b.*\s+(comment|lattice|atom)",
        ("input.data*",),
    ),
    Format(
        "MTP cfg",
        text_with_options(lambda lines, options: parse_mtp(lines, options.type_map)),
        "usual",
        r"\A\s*begin_cfg",
    ),
    Format(
        "MatPES or MPtrj JSON",
        binary(pymatgen_json.read_json),
        "own",
        r'(?s)\A\s*[\[{].*"structure" ?:\s*\{.*"lattice"',
        label_names=pymatgen_json.LABEL_NAMES,
    ),
    Format("ASE trajectory", binary(read_traj), "usual", re.compile(b"- of Ulm"), (), {}),
    Format("ASE database", binary(read_db), "usual", re.compile(b"SQLite format 3"), (), {}),
    Format("aselmdb", binary(read_lmdb), "usual", re.compile(b"(?s).{16}\xde\xc0\xef\xbe"), (), {}),
    Format(
        "NumPy npz",
        with_types(npz.read_npz),
        "unstated",
        re.compile(b"(?s)PK\x03\x04.{0,500}\\.npy"),
        label_names=npz.LABEL_NAMES,
    ),
    Format(
        "DeePMD HDF5",
        with_types(dpdata_files.read_deepmd_hdf5),
        "usual",
        HDF5,
        confirm=dpdata_files.is_deepmd_hdf5,
    ),
    Format("SPICE HDF5", binary(spice.read_spice), "own", HDF5, (), spice.LABEL_NAMES),
)
OF_VERSION_1: tuple[str, ...] = (
    "CP2K",
    "extended XYZ",
    "VASP vasprun.xml",
    "VASP OUTCAR",
    "Quantum ESPRESSO",
)
OF_VERSION_1 += (
    "n2p2",
    "MTP cfg",
    "ASE trajectory",
    "ASE database",
    "NumPy npz",
    "SPICE HDF5",
    "DeePMD",
)


def format_by_content(path: Path) -> Format | None:
    start = first_bytes(path, 512)
    for known in FORMATS:
        is_binary = not isinstance(known.signature, str)
        if is_binary and re.match(known.signature, start) and known.confirm(path):  # type: ignore[arg-type]
            return known
    head = first_text(path)
    patterns = (f for f in FORMATS if isinstance(f.signature, str))
    return next((known for known in patterns if re.search(known.signature, head)), None)  # type: ignore[arg-type]


def format_by_name(path: Path) -> Format | None:
    """For a file whose content shows none, so that the reader can say what is wrong with it."""
    name = plain_name(path)
    return next((f for f in FORMATS if any(fnmatch(name, given) for given in f.file_names)), None)
