"""What LAMMPS's ghosts, exclusions and other styles do to the pair style."""

import re
import sysconfig
from pathlib import Path

import pytest
from support.engines import (
    ase_results,
    assert_same_results,
    lammps_input,
    lammps_system,
    read_snapshot,
    run_lammps,
    snapshot,
)
from support.programs import run, succeeded
from support.structures import ELEMENTS, triclinic
from torchmlip.ase import MLIPCalculator

lammps = pytest.importorskip("lammps")


@pytest.mark.parametrize(("style", "longest"), [("brick", 16), ("tiled", 9)])
def test_the_halo_carries_only_the_ghosts_in_reach(model_file, tmp_path, style, longest):
    script = ""
    for cutoff in (1, longest):
        script += f"""
clear
units metal
comm_style {style}
{lammps_system(triclinic().repeat(2), ELEMENTS)}
pair_style hybrid/overlay mlip zero {cutoff}
pair_coeff * * mlip {model_file()} {" ".join(ELEMENTS)}
pair_coeff * * zero
neighbor 0.3 bin
neigh_modify one 10000
velocity all create 3000 1 loop geom
timestep 0.0003
fix nve all nve
run 20
{snapshot(cutoff)}"""
    printed = succeeded(run_lammps(tmp_path, script, 2)).stdout
    alone, beside = map(float, re.findall(r"exchanges of (\d+) kB", printed))
    assert beside < 1.2 * alone
    assert min(map(int, re.findall(r"Neighbor list builds = (\d+)", printed))) > 0
    atoms, found = read_snapshot(tmp_path, longest)
    assert_same_results(found, ase_results(MLIPCalculator(model_file()), atoms), 1e-8)


def test_an_exclusion_of_pairs_draws_a_warning(model_file, tmp_path):
    script = lammps_input(triclinic(), model_file()) + "\ngroup held id 1:5\n"
    for exclusion in ("group held all", "group held held", "type 1 2"):
        script += f"neigh_modify exclude none exclude {exclusion}\nrun 0 post no\nprint DONE\n"
    runs = succeeded(run_lammps(tmp_path, script)).stdout.split("DONE")
    assert ["hides pairs" in printed for printed in runs[:3]] == [False, True, True]


def test_a_cell_in_the_wrong_unit_is_refused_at_once(model_file, tmp_path):
    atoms = triclinic()[:1]
    atoms.set_cell([0.05] * 3, scale_atoms=True)
    printed = run_lammps(tmp_path, lammps_input(atoms, model_file()) + "\nrun 0").stdout
    assert re.search(r"ERROR.*neighbours.*in Angstrom\?", printed)


STAND_IN = """
#include <cstdio>
#include <cstdlib>
#include "force.h"
#include "lammps.h"
using namespace LAMMPS_NS;
// Enters the name as a built-in style does, past the list of plugins.
extern "C" void lammpsplugin_init(void* lammps, void*, void*) {
  (*static_cast<LAMMPS*>(lammps)->force->pair_map)["mlip"] = [](LAMMPS*) -> Pair* {
    std::puts("the other mlip");
    std::fflush(stdout);
    std::_Exit(0);
  };
}
"""


def test_another_style_keeps_the_name_mlip(model_file, tmp_path):
    (tmp_path / "other.cpp").write_text(STAND_IN)
    headers = [
        Path(lammps.__file__).parent / "include/lammps",
        sysconfig.get_path("data") + "/include",
    ]
    flags = ["-std=c++17", "-shared", "-fPIC", *(f"-I{folder}" for folder in headers)]
    succeeded(run("g++", *flags, "other.cpp", "-o", "otherplugin.so", cwd=tmp_path))
    script = lammps_input(triclinic(), model_file()).replace("style mlip", "style torchmlip")
    (tmp_path / "in.test").write_text(f"{script}\nrun 0\npair_style mlip mlip.ini")
    start = "import os, torchmlip.lammps as x"
    start += "; os.environ['LAMMPS_PLUGIN_PATH'] = '.:' + x.plugin_folder()"
    start += "; x.plugin_folder = lambda: '.'; x.create().file('in.test')"
    printed = succeeded(run("python", "-c", start, cwd=tmp_path)).stdout
    assert "Loop time" in printed
    assert "the other mlip" in printed
