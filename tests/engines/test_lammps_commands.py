"""LAMMPS's other commands around the pair style, for each architecture on two ranks.

Whatever a script did to the system, the forces of its last step must be ASE's for those atoms.
"""

import numpy as np
import pytest
from support.engines import (
    ase_results,
    assert_same_results,
    lammps_system,
    pair_lines,
    read_snapshot,
    run_lammps,
    snapshot,
)
from support.models import DEFAULT_CASES
from support.programs import succeeded
from support.structures import ELEMENTS, ethanol, triclinic
from torchmlip.ase import MLIPCalculator

pytest.importorskip("lammps")

BONDS = "bond/types 1 extra/bond/per/atom 2 extra/special/per/atom 4"
MOVING = "velocity all create 3000 1 loop geom\ntimestep 0.0002\nneighbor 0.3 bin\n"
NVE = "fix nve all nve\n"
GCMC = "group gas type 3\nfix mc gas gcmc 1 6 0 3 7 1e5 {mu} 0 overlap_cutoff 0.9\nrun 1"

# Each has its commands, and what must have changed since the start.
SCRIPTS = {
    "box_relax": ("fix 1 all box/relax tri 0 vmax 0.01\nminimize 0 0 2 4", "tilts"),
    "npt": ("fix 1 all npt temp 300 300 0.1 tri 0 0 0.05\nrun 4", "tilts"),
    "respa": (NVE + "run_style respa 2 2 pair 2\nrun 2", "positions"),
    "multi": (NVE + "neighbor 0.3 multi\ncomm_modify mode multi\nrun 2", "positions"),
    "rebalanced": (NVE + "comm_style tiled\nfix 1 all balance 1 0.5 rcb\nrun 3", "positions"),
    "gaps_in_ids": ("run 0\ngroup g id 2:9:3\ndelete_atoms group g compress no\nrun 0", "fewer"),
    "evaporate": (NVE + "atom_modify sort 1 1.0\nfix 1 all evaporate 1 2 box 3\nrun 3", "fewer"),
    "deposit": (
        "region in block 0 2 2 4 4 6\n"
        "fix 1 all deposit 2 1 1 5 region in near 0.9 attempt 99\nrun 3",
        "more",
    ),
    # Only a trial that counts the whole atom, with its -2038 eV, finds these one-way streets.
    "gcmc_inserts": (GCMC.format(mu=-1000), "only more"),
    "gcmc_deletes": (GCMC.format(mu=-3000), "fewer"),
    "swap": ("fix 1 all atom/swap 1 3 5 1e6 types 1 3\nrun 1", "elements"),
    "replicate": ("run 0\nreplicate 2 1 1\nrun 0", "more"),
    "edited": (
        "run 0\nset atom 1 type 2\ndisplace_atoms all random 0.1 0.1 0.1 3\n"
        "change_box all xy delta 0.3 xz delta 0.2 yz delta 0.1 remap\nrun 0",
        "tilts",
    ),
    "unbroken": (NVE + "run 4", "positions"),
    "restarted": (
        NVE + "run 2\nwrite_restart state\nclear\nread_restart state\n{pair}\n" + NVE + "run 2",
        "positions",
    ),
}


def molecule():
    atoms = ethanol()
    atoms.center(vacuum=2.0)
    return atoms


def start(model, atoms=None):
    system = lammps_system(triclinic() if atoms is None else atoms, ELEMENTS)
    return f"clear\nunits metal\n{system}\n{pair_lines(model, ELEMENTS)}\n{MOVING}"


def whole_script(model):
    pair = pair_lines(model, ELEMENTS)
    script = start(model) + "run 0\n" + snapshot("start")
    for name, (commands, _) in SCRIPTS.items():
        script += f"{start(model)}{commands.replace('{pair}', pair)}\n{snapshot(name)}"
    for kind in "fsm":
        change = f"change_box all boundary {kind} {kind} {kind}\n"
        script += f"{start(model, molecule())}{change}{NVE}run 3\n{snapshot(kind)}"
    # The charges are too small to matter. The default special_bonds marks the bonded neighbours.
    return f"""{script}
clear
units metal
atom_style full
{lammps_system(triclinic(), ELEMENTS, BONDS)}
set type 1 charge 1e-8
set type 2 charge -1e-8
pair_style hybrid/overlay mlip coul/long 5
pair_coeff * * mlip {model} H C O
pair_coeff * * coul/long
kspace_style pppm 1e-2
kspace_modify gewald 0.3 mesh 8 8 8
bond_style zero
bond_coeff *
create_bonds single/bond 1 1 2
create_bonds single/bond 1 2 3
run 0
{snapshot("bonded")}"""


@pytest.fixture(scope="module", params=DEFAULT_CASES)
def finished(request, model_file, tmp_path_factory):
    """The folder of one start of LAMMPS that ran all scripts, and the model's calculator."""
    folder, model = tmp_path_factory.mktemp("commands"), model_file(request.param)
    succeeded(run_lammps(folder, whole_script(model), 2))
    return folder, MLIPCalculator(model)


@pytest.mark.parametrize("name", [*SCRIPTS, "f", "s", "m", "bonded"])
def test_the_last_step_equals_ase(finished, name):
    folder, calculator = finished
    atoms, found = read_snapshot(folder, name)
    assert atoms.pbc.all() == (len(name) > 1)
    assert_same_results(found, ase_results(calculator, atoms), 1e-8)


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_commands_took_effect(finished, name):
    before, after = (read_snapshot(finished[0], n)[0] for n in ("start", name))
    has_changed = {
        "tilts": lambda: (after.cell.array != before.cell.array)[[1, 2, 2], [0, 0, 1]].all(),
        "positions": lambda: (after.positions != before.positions).all(),
        "elements": lambda: (after.numbers != before.numbers).any(),
        "fewer": lambda: len(after) < len(before),
        "more": lambda: len(after) > len(before),
        "only more": lambda: (
            len(after) > 12 and np.allclose(after.positions[:12], before.positions)
        ),
    }
    assert has_changed[SCRIPTS[name][1]]()


def test_a_restart_continues_the_trajectory(finished):
    whole, parts = (read_snapshot(finished[0], name)[0] for name in ("unbroken", "restarted"))
    np.testing.assert_allclose(parts.positions, whole.positions, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("case", "sizes"), [*((case, [1, 1, 1]) for case in DEFAULT_CASES), ("leignn", [1, 2, 1])]
)
def test_neb_keeps_each_partition_to_itself(model_file, tmp_path, case, sizes):
    target = triclinic().get_positions(wrap=True)[0] + [-1.0, 0.6, 2.1]
    (tmp_path / "final").write_text(f"1\n1 {' '.join(map(str, target))}\n")
    script = f"""variable image world 0 1 2
units metal
atom_modify map yes
{lammps_system(triclinic(), ELEMENTS)}
{pair_lines(model_file(case), ELEMENTS)}
fix neb all neb 1.0
min_style quickmin
neb 0 0 2 2 2 final final
unfix neb
run 0
{snapshot("${image}")}"""
    succeeded(run_lammps(tmp_path, script, sum(sizes), options=["-partition", *sizes]))
    calculator, energies = MLIPCalculator(model_file(case)), set()
    for image in range(3):
        atoms, found = read_snapshot(tmp_path, image)
        assert_same_results(found, ase_results(calculator, atoms), 1e-8)
        energies.add(round(float(found["energy"]), 6))
        log = (tmp_path / f"log.lammps.{image}").read_text()
        assert f"for node-local rank {sum(sizes[:image])}," in log
    assert len(energies) == 3


@pytest.mark.parametrize("case", ["pace", "leignn", "contract"])  # two plans, and autograd
def test_memory_levels_off_while_atoms_come_and_go(model_file, tmp_path, case):
    note = 'shell """grep VmRSS /proc/$PPID/status >> resident"""'
    script = f"""{lammps_system(triclinic(), ELEMENTS)}
{pair_lines(model_file(case, "float32"), ELEMENTS, "reference_energies no")}
group gas type 1
fix mc gas gcmc 4 1 0 1 7 1e6 -1280 0 overlap_cutoff 0.9 max 30
run 1000
{note}
run 2000
{note}
print "$(f_mc[4]) $(f_mc[6])" file changes
"""
    succeeded(run_lammps(tmp_path, f"units metal\n{script}"))
    assert np.loadtxt(tmp_path / "changes").min() > 50
    early, late = np.loadtxt(tmp_path / "resident", usecols=1)
    assert late - early < 2000  # kB; one step's edges alone would leak 30 MB
