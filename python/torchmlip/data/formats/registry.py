"""The formats, and how a file shows which one it has. A new one needs one entry here."""

import re
from collections.abc import Callable, Iterator, Mapping
from fnmatch import fnmatch
from pathlib import Path
from typing import Literal, NamedTuple

from torchmlip.data.formats import npz, spice
from torchmlip.data.formats.ase_files import read_db, read_traj
from torchmlip.data.formats.common import Record, parse_text
from torchmlip.data.formats.cp2k import read_cp2k
from torchmlip.data.formats.deepmd import read_deepmd
from torchmlip.data.formats.espresso import parse_espresso
from torchmlip.data.formats.extxyz import parse_extxyz
from torchmlip.data.formats.mtp import parse_mtp
from torchmlip.data.formats.n2p2 import parse_n2p2
from torchmlip.data.formats.outcar import parse_outcar
from torchmlip.data.formats.vasprun import parse_vasprun
from torchmlip.data.options import ReadOptions
from torchmlip.data.text import Lines, first_bytes, plain_name
from torchmlip.files import encoding_of

PROBED_BYTES = 2**16
Reader = Callable[[Path, ReadOptions], Iterator[Record]]


class Format(NamedTuple):
    name: str
    read: Reader
    # "own": the reader converts them. "usual": eV and Å unless the user says otherwise.
    units: Literal["own", "usual", "unstated"]
    signature: bytes | str  # the first bytes, or a pattern for the start of the text
    file_names: tuple[str, ...] = ()  # for a file whose content shows no format
    label_names: Mapping[str, tuple[str, ...]] | None = (
        None  # beside the usual; None: it has no keys
    )


def text(parse: Callable[[Lines], Iterator[Record]]) -> Reader:
    return lambda path, _: parse_text(path, parse)


def binary(read: Callable[[Path], Iterator[Record]]) -> Reader:
    return lambda path, _: read(path)


def read_mtp(path: Path, options: ReadOptions) -> Iterator[Record]:
    return parse_text(path, lambda lines: parse_mtp(lines, options.type_map))


DEEPMD = Format("DeePMD", lambda path, options: read_deepmd(path, options.type_map), "usual", "")
OUTCAR = Format("VASP OUTCAR", text(parse_outcar), "own", r"(?m)^\s*vasp\.\d", ("outcar*",))
VASPRUN = Format(
    "VASP vasprun.xml",
    text(parse_vasprun),
    "own",
    r"\A\s*(<\?xml.*?>\s*)?<modeling>",
    ("vasprun*",),
)
CP2K = Format("CP2K", binary(read_cp2k), "own", r"cp2k\|\s+version\s+string")
# Its energies are in Hartree, and it has no cell, so it must never pass for extended XYZ.
CP2K_PART = CP2K._replace(
    name="CP2K trajectory", signature=r"\A\s*\d+\s*\n\s*i\s*=\s*\d+,.*\be\s*="
)
EXTXYZ = Format(
    "extended XYZ",
    text(parse_extxyz),
    "usual",
    r"\A\s*\d+[ \t]*\n(.*properties\s*=|.*\n\s*[a-z]{1,2}(\s+[-+]?[\d.]\S*){3})",
    ("*.xyz", "*.extxyz"),
    {},
)
FORMATS = (
    CP2K_PART,
    EXTXYZ,
    VASPRUN,
    OUTCAR,
    CP2K,
    Format("Quantum ESPRESSO", text(parse_espresso), "own", r"program\s+pwscf", ("*.pwo",)),
    Format(
        "n2p2",
        text(parse_n2p2),
        "unstated",
        r"\A\s*(#.*\s+)*begin\b.*\s+(comment|lattice|atom)",
        ("input.data*",),
    ),
    Format("MTP cfg", read_mtp, "usual", r"\A\s*begin_cfg"),
    Format("ASE trajectory", binary(read_traj), "usual", b"- of Ulm", (), {}),
    Format("ASE database", binary(read_db), "usual", b"SQLite format 3", (), {}),
    Format(
        "NumPy npz",
        lambda path, options: npz.read_npz(path, options.type_map),
        "unstated",
        b"PK\x03\x04",
        (),
        npz.LABEL_NAMES,
    ),
    Format("SPICE HDF5", binary(spice.read_spice), "own", b"\x89HDF", (), spice.LABEL_NAMES),
)


def format_of(path: Path) -> Format | None:
    """By content; failing that by name, so that the reader can say what is wrong with the file."""
    start = first_bytes(path, PROBED_BYTES)
    for known in FORMATS:
        if isinstance(known.signature, bytes) and start.startswith(known.signature):
            is_other_zip = start.startswith(b"PK") and b".npy" not in start[:512]
            return None if is_other_zip else known
    head = re.sub(r"\r\n?", "\n", start.decode(encoding_of(start), "replace").lower())
    head = re.sub(r"\n\s*\n\s*\n", "\n\n", re.sub(r"[ \t]+", " ", head))  # keeps the patterns quick
    for known in FORMATS:
        if isinstance(known.signature, str) and re.search(known.signature, head):
            return known
    name = plain_name(path)
    return next((f for f in FORMATS if any(fnmatch(name, given) for given in f.file_names)), None)
