"""A first LAMMPS input for a model and a structure, with the atom types in the right order."""

import math
from pathlib import Path

import ase.io
from ase import Atoms

from torchmlip.data.structures import read_structure
from torchmlip.data.validity import require_apart, require_known
from torchmlip.deployment.metadata import read_metadata
from torchmlip.errors import MLIPError
from torchmlip.files import PathLike, refuse_to_overwrite, replacing

VACUUM = 10.0  # Å, around a direction that is not periodic
D3_CUTOFFS = (20.0, 15.0)  # Å, of the energy and of the coordination numbers
SKIN = 1.0  # Å
MOST_ATOMS_PER_VOLUME = 0.25  # 1/Å³; diamond has 0.18

SCRIPT = """\
# Dynamics at constant volume. Change a default as in: lmp -in FILE -var steps 50000
variable     temperature index {temperature:g}   # K
variable     steps index 1000

units        metal
boundary     {boundary}
read_data    {data}

{pair_commands}

neighbor     {skin} bin
timestep     {timestep}   # ps
velocity     all create ${{temperature}} 1 mom yes loop geom
fix          bath all nvt temp ${{temperature}} ${{temperature}} 0.1
thermo_style custom step temp pe econserve press
thermo       100
dump         frames all custom 100 {dump} id element xu yu zu
dump_modify  frames element {elements} sort id
run          ${{steps}}
"""
# The style's second name works also where the MTP package has taken the first.
MODEL_ALONE = """\
pair_style   torchmlip
pair_coeff   * * {model} {elements}"""
WITH_D3 = """\
pair_style   hybrid/overlay torchmlip dispersion/d3 bj pbe {cutoffs}
pair_coeff   * * torchmlip {model} {elements}
pair_coeff   * * dispersion/d3 {elements}
neigh_modify one {neighbors} page {page}"""


def quoted(path: Path) -> str:
    """Within quotes, LAMMPS takes spaces, `$` and `#` as they are."""
    if '"' in str(path) or not str(path).isprintable() or not str(path).isascii():
        raise MLIPError(
            f"A LAMMPS input cannot name {path}. Use a path of plain ASCII without double quotes."
        )
    return f'"{path}"'


def in_a_box(atoms: Atoms) -> Atoms:
    boxed = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
    if open_axes := [axis for axis in range(3) if not atoms.pbc[axis]]:
        boxed.cell[open_axes] = 0
        boxed.center(VACUUM, open_axes)
    boxed.wrap()
    return boxed


def write_lammps_input(
    model: Path, structure: PathLike, script: Path, repeat: int, temperature: float, d3: bool
) -> tuple[Path, Path, int]:
    """Returns the data file, the trajectory that the run will write, and the number of atoms."""
    if not 0 < temperature < math.inf:
        raise MLIPError(f"--temperature must be above 0 K, not {temperature:g}.")
    metadata, atoms = read_metadata(model), in_a_box(read_structure(structure, repeat))
    require_known(atoms.get_chemical_symbols(), metadata["elements"])
    require_apart(atoms)
    data, dump = (script.with_name(f"{script.name}.{suffix}") for suffix in ("data", "dump"))
    for path in (script, data):
        refuse_to_overwrite(path, [model, Path(structure)])
    elements = sorted(set(atoms.symbols))
    neighbors = round(4 / 3 * math.pi * (D3_CUTOFFS[0] + SKIN) ** 3 * MOST_ATOMS_PER_VOLUME, -3)
    pair_commands = (WITH_D3 if d3 else MODEL_ALONE).format(
        model=quoted(model),
        elements=" ".join(elements),
        cutoffs=" ".join(map(str, D3_CUTOFFS)),
        neighbors=int(neighbors),
        page=int(20 * neighbors),
    )
    text = SCRIPT.format(
        temperature=temperature,
        boundary=" ".join("p" if periodic else "m" for periodic in atoms.pbc),
        data=quoted(data),
        dump=quoted(dump),
        pair_commands=pair_commands,
        elements=" ".join(elements),
        skin=SKIN,
        timestep=0.0005 if "H" in elements else 0.001,
    )
    with replacing(data) as temporary:
        ase.io.write(temporary, atoms, "lammps-data", masses=True, specorder=elements)
    with replacing(script) as temporary:
        temporary.write_text(text)
    return data, dump, len(atoms)
