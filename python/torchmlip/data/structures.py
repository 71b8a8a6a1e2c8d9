"""One structure without labels, from any file that ASE reads."""

import ase.io
from ase import Atoms

from torchmlip.data.formats.common import parse_text
from torchmlip.data.formats.extxyz import parse_extxyz
from torchmlip.data.text import CutOff
from torchmlip.errors import MLIPError
from torchmlip.files import PathLike, require_file

MOST_ATOMS = 10**7


def read_structure(source: PathLike, repeat: int = 1) -> Atoms:
    """The first frame, repeated along its periodic directions."""
    path = require_file(source, "structure file")
    if path.suffix.lower() in (".xyz", ".extxyz"):
        records = parse_text(path, lambda lines: parse_extxyz(lines, MOST_ATOMS))
        try:
            atoms = next((record.as_atoms() for record in records), Atoms())
        except CutOff:
            raise MLIPError(f"{path} is cut off within its first frame.") from None
    else:
        try:
            atoms = ase.io.read(path, 0, do_not_split_by_at_sign=True)
        except Exception as error:  # ASE's readers raise errors of every kind
            raise MLIPError(
                f"Cannot read a structure from {path}: {str(error) or 'its format is unknown'}. "
                "Save it as extended XYZ."
            ) from None
    if not atoms:
        raise MLIPError(f"{path} holds no atom.")
    require_whole_sites(atoms, path)
    if repeat > 1 and not atoms.pbc.any():
        raise MLIPError(f"{path} has no periodic direction to repeat. Drop --repeat.")
    if len(atoms) * repeat ** int(atoms.pbc.sum()) > MOST_ATOMS:
        raise MLIPError(f"That would be more than {MOST_ATOMS:,} atoms. Lower --repeat.")
    return atoms.repeat([repeat if periodic else 1 for periodic in atoms.pbc])


def require_whole_sites(atoms: Atoms, path: PathLike) -> None:
    sites = atoms.info.get("occupancy")
    for site in sites.values() if isinstance(sites, dict) else ():
        # A CIF may give "?" or "." for an unknown share.
        if any(not isinstance(share, str) and share < 0.999 for share in site.values()):
            shares = ", ".join(f"{element} {share}" for element, share in site.items())
            raise MLIPError(
                f"{path} has a site that is partly occupied ({shares}). "
                "Choose one arrangement of whole atoms, in a supercell if need be."
            )
