"""The pair style's own cost, its endurance, a million atoms, and a model of its scaling.

All with PACE small on silicon. Prints Markdown tables; docs/clusters.md explains the model.
"""

import argparse
import logging
import math
import mmap
import re
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torchmlip.lammps import create
from workloads import FOLDER, WITH_PEAK_MEMORY, output_of, small_model

LATTICE, GHOST_SHELL = 5.431, 6.0  # Å; the cutoff and a skin of 1
DENSITY = 8 / LATTICE**3
# Assumed, not measured: one 100 Gbit/s link for each node of 128 ranks, and no traffic kept inside.
LATENCY, BYTES_PER_SECOND = 2e-6, 12.5e9 / 128
COSTS = r"model (\S+) ms, halo (\S+) ms, graph and forces (\S+) ms; (\S+) exchanges of (\S+) kB"


class Costs(NamedTuple):
    """For one step of one rank, in seconds."""

    model: float
    halo: float
    own: float
    exchanges: float
    halo_bytes: float
    peak_bytes: int


def crystal(cells: int) -> str:
    model = small_model("silicon", "PACE")
    return f"""units metal
lattice diamond {LATTICE}
region box block 0 {cells} 0 {cells} 0 {cells}
create_box 1 box
create_atoms 1 box
displace_atoms all random 0.1 0.1 0.1 1 units box
pair_style mlip device cpu threads 1
pair_coeff * * "{model}" Si
neighbor 1.0 bin
"""


def run(cells: int, commands: str, ranks: int = 1) -> str:
    script = FOLDER / "in.pair_style"
    script.write_text(f"{crystal(cells)}{commands}\n")
    launcher = ["mpirun", "-np", ranks] if ranks > 1 else []
    command = [sys.executable, "-c", WITH_PEAK_MEMORY, *launcher, "lmp", "-in", script]
    return output_of(*command, "-log", "none", cores=ranks)


def costs(cells: int, steps: int, ranks: int = 1, commands: str = "run 2") -> Costs:
    log = run(cells, f"{commands}\nrun {steps}", ranks)
    model, halo, own, exchanges, kilobytes = map(float, re.findall(COSTS, log)[-1])
    peak = 1024 * int(log.split()[-1])
    return Costs(model / 1e3, halo / 1e3, own / 1e3, exchanges, 1e3 * kilobytes, peak)


def shares() -> None:
    print(
        "\n| Share of the pair style's time | Model | Halo | Graph and forces |\n|---|---|---|---|"
    )
    pressure = "thermo 1\nthermo_style custom step press\nrun 2"
    for work, found in {
        "216 atoms": costs(3, 300),
        "4,096 atoms": costs(8, 15),
        "4,096 atoms, with the virial": costs(8, 15, 1, pressure),
        "4,096 atoms on two ranks": costs(8, 30, 2),
    }.items():
        print(f"| {work} | {' | '.join(f'{part / sum(found[:3]):.1%}' for part in found[:3])} |")


def endurance() -> None:
    """Atoms come and go at random, in a run that is never set up again."""
    lammps = create(["-screen", "none", "-log", "none"])
    lammps.commands_string(f"""{crystal(2)}
fix move all nve/limit 0.002
fix count all gcmc 5 1 0 1 1 1e7 -19200 0 overlap_cutoff 1.9 min 32 max 64
run 0""")
    print("\n| Steps | Atoms | Changes of the count | µs per atom-step | Resident MB |")
    print("|---|---|---|---|---|")
    for part in range(5):
        counts, start = [], time.perf_counter()
        for _ in range(800):
            lammps.command("run 5 pre no post no")
            counts.append(lammps.get_natoms())
        each = 1e6 * (time.perf_counter() - start) / (5 * sum(counts))
        resident = int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6
        print(
            f"| to {4000 * (part + 1):,} | {min(counts)} to {max(counts)} | "
            f"{np.count_nonzero(np.diff(counts))} | {each:.0f} | {resident:.1f} |",
            flush=True,
        )
    lammps.close()


def million() -> None:
    found = costs(50, 1, 2, "")
    print(
        f"\n1,000,000 atoms on two ranks: {sum(found[:3]):.0f} s for a step, "
        f"{found.peak_bytes / 1e9:.1f} GB on the larger rank"
    )


def ghosts(atoms: float) -> float:
    return DENSITY * ((atoms / DENSITY) ** (1 / 3) + 2 * GHOST_SHELL) ** 3 - atoms


def scaling() -> None:
    measured = {8 * cells**3: costs(cells, 4000 // cells**3) for cells in (2, 3, 5, 8)}
    sizes, large = np.array(list(measured)), measured[4096]
    times = np.array([found.model + found.own for found in measured.values()])
    per_atom, fixed = np.polyfit(sizes, times, 1, w=1 / times)
    per_ghost, packing = large.halo_bytes / ghosts(4096), large.halo / large.halo_bytes
    print(
        f"\nMeasured: {1e6 * per_atom:.0f} µs per atom, {1e3 * fixed:.2f} ms per step, "
        f"{per_ghost:.0f} bytes per ghost in {large.exchanges:.0f} exchanges, "
        f"packed at {1e-9 / packing:.1f} GB/s"
    )

    def cells(atoms: float, ranks: int) -> str:
        # LAMMPS adds two exchanges of three doubles, and a reduction, to ours.
        messages = 6 * (large.exchanges + 2) + 2 * math.log2(ranks)
        travel = ghosts(atoms) * (per_ghost + 48) * (packing + 1 / BYTES_PER_SECOND)
        step = fixed + per_atom * atoms + travel + LATENCY * messages
        return f"{1e3 * step:,.0f} ms ({per_atom * atoms / step:.0%})"

    print("\n| Ranks | Strong: 1,000,000 atoms | Weak: 1,000 atoms each |\n|---|---|---|")
    for ranks in (128, 512, 2048, 8192):
        print(f"| {ranks:,} | {cells(1e6 / ranks, ranks)} | {cells(1000, ranks)} |")


if __name__ == "__main__":
    sections = {f.__name__: f for f in (shares, endurance, million, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    logging.getLogger("torchmlip").setLevel(logging.ERROR)
    for name in parser.parse_args().only:
        sections[name]()
