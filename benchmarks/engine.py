"""Our speed beside the first release, and by engine, model and size. Prints Markdown tables.

Run it on a quiet machine, in a git clone. docs/performance.md gives the method and the figures.
"""

import argparse
import functools
import importlib.metadata
import io
import itertools
import json
import logging
import os
import re
import statistics
import subprocess
import sys
import sysconfig
import tarfile
import time
from collections.abc import Iterator
from pathlib import Path

import ase.io
import numpy as np
import speed
import torchmlip
from ase import Atoms
from speed import Row, Timer, in_turns, print_table
from torchmlip.installation import library_folder
from workloads import (
    DATA,
    FOLDER,
    HERE,
    Size,
    five_frames,
    output_of,
    silicon,
    structure,
    training_config,
)

RELEASE = "8ecf8bd"
RELEASE_SITE = FOLDER / "release"
PACKAGES = Path(sysconfig.get_path("purelib"))
MODELS = {
    "PACE": "architecture=pace",
    "MACE": "architecture=mace",
    "ICTP": "architecture=ictp",
    "LEIGNN": "architecture=leignn",
}
BESIDE_THE_RELEASE = [
    ("silicon", "MACE, 32 channels, L=1", "architecture=mace"),
    ("silicon", "MACE, 128 channels, L=1", "architecture=mace channels=128"),
    ("Li-P-S", "MACE, 64 channels, L=2", "architecture=mace channels=64 hidden_l=2"),
    *(("silicon", name, MODELS[name]) for name in ("PACE", "ICTP", "LEIGNN")),
]
ON_EDGES = {
    "GemNet-T": "architecture=gemnet",
    "GemNet-Q": "architecture=gemnet variant=Q",
    "MABNet": "architecture=mabnet",
    "MABNet, two layers": "architecture=mabnet layers=2",
}
IN_TRAINING = [Size("silicon", 16, 1), *speed.IN_TRAINING]


def python_of(is_release: bool) -> tuple[list[str], dict[str, str]]:
    """Without `site`, Python does not find this checkout's editable install."""
    if not is_release:
        return [sys.executable], {}
    if not RELEASE_SITE.exists():
        source = FOLDER / "release-source"
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(source, filter="data")
        pip = [sys.executable, "-m", "pip", "install", "--no-build-isolation", "--no-deps"]
        output_of(*pip, "--target", RELEASE_SITE, source, cores=2)
    return [sys.executable, "-S"], {"PYTHONPATH": f"{RELEASE_SITE}{os.pathsep}{PACKAGES}"}


def trained(frames: Path, options: str, by_release: bool = False, epochs: int = 10) -> Path:
    """Its run is kept. The file is the release's own, or else is exported now."""
    folder = FOLDER / re.sub(
        r"\W", "-", f"{'release' * by_release} {frames.stem} {options}".strip()
    )
    if not (folder / "model.pt").exists():
        python, variables = python_of(by_release)
        keys = [f"data.train={frames}", "data.valid=0", f"training.epochs={epochs}"]
        keys += [f"model.{option}" for option in options.split()]
        output_of(*python, "-m", "torchmlip", "train", *keys, f"output={folder}", **variables)
    return folder / "model.pt" if by_release else exported(folder / "model.pt")


@functools.cache
def exported(model: Path) -> Path:
    torchmlip.deploy(model, model.with_name("exported.pt"))
    return model.with_name("exported.pt")


def lammps_log(model: Path, atoms: Atoms, commands: str, is_release: bool = False) -> str:
    """It prints `resident` lines with its peak memory before and after those commands."""
    atoms.wrap()
    elements, data = sorted(set(atoms.symbols)), FOLDER / "structure.data"
    ase.io.write(data, atoms, format="lammps-data", masses=True, specorder=elements)
    peak = 'shell """grep VmHWM /proc/$PPID/status"""'
    (FOLDER / "in.bench").write_text(
        f'units metal\nread_data "{data}"\npair_style mlip device cpu\n{peak}\n'
        f'variable start timer\npair_coeff * * "{model}" {" ".join(elements)}\n'
        f'variable end timer\nprint "loading $(v_end-v_start)"\n{commands}\n{peak}\n'
    )
    mpi = next(x for x in importlib.metadata.files("mpich") or [] if x.name == "libmpi.so.12")
    variables = {
        "LAMMPS_PLUGIN_PATH": str(
            RELEASE_SITE / "torchmlip/lib" if is_release else library_folder()
        ),
        "LD_LIBRARY_PATH": str(Path(mpi.locate()).parent),
    }
    return output_of(
        PACKAGES / "lammps/lmp", "-in", FOLDER / "in.bench", "-log", "none", **variables
    )


def lammps_timer(model: Path, atoms: Atoms, is_release: bool = False) -> Timer:
    """The fastest of several short runs, which is the one that other work disturbed least."""
    steps = 1 if re.search("gemnet|mabnet", str(model)) else 1 + 2000 // len(atoms)

    def timer() -> float:
        log = lammps_log(model, atoms, f"run {steps} post no\n" * 12, is_release)
        return min(map(float, re.findall(r"Loop time of (\S+)", log))) / steps

    return timer


def release(rounds: int) -> Iterator[Row]:
    """µs per atom-step in LAMMPS"""
    for system, name, options in BESIDE_THE_RELEASE:
        atoms, old = structure(system), trained(five_frames(system), options, by_release=True)
        timers = {
            "Release": lammps_timer(old, atoms, is_release=True),
            "Its file, today": lammps_timer(old, atoms),
            "Exported today": lammps_timer(exported(old), atoms),
        }
        yield f"{name}, {system}", in_turns(timers, rounds, 1e-6 * len(atoms))


def training_timer(size: Size, is_release: bool = False, threads: int = 1) -> Timer:
    python, variables = python_of(is_release)
    config = json.dumps(training_config(size, "pace"), default=str)
    command = [*python, HERE / "training_step.py", config, threads]
    return lambda: float(output_of(*command, cores=threads, **variables))


def training(rounds: int) -> Iterator[Row]:
    """ms per step of five frames, PACE"""
    for size in IN_TRAINING:
        timers = {"Release": training_timer(size, is_release=True), "Today": training_timer(size)}
        timers["Today, two threads"] = training_timer(size, threads=2)
        yield str(size), in_turns(timers, rounds, 1e-3)


def python_timer(engine: str, model: Path, frames: Path) -> Timer:
    return lambda: float(output_of(sys.executable, HERE / "one_step.py", engine, model, frames))


def engines(rounds: int) -> Iterator[Row]:
    """µs per atom-step, PACE"""
    for system, preset in itertools.product(("acetylacetone", "water"), ("small", "tiny")):
        frames, atoms = five_frames(system), structure(system)
        if not atoms.pbc.any():
            atoms.center(vacuum=10)  # LAMMPS needs a box
        model = trained(frames, f"preset={preset}")
        timers = {"LAMMPS": lammps_timer(model, atoms)}
        timers |= {name: python_timer(name, model, frames) for name in ("ASE", "OpenMM")}
        yield f"{preset}, {len(atoms)} atoms", in_turns(timers, rounds, 1e-6 * len(atoms))


def architectures(rounds: int) -> Iterator[Row]:
    """µs per atom-step, preset small"""
    kinds = MODELS | {"LEIGNN, direct": "architecture=leignn forces=direct"}
    for system in ("silicon", "water"):
        frames, atoms = five_frames(system), structure(system)
        timers = {name: lammps_timer(trained(frames, x), atoms) for name, x in kinds.items()}
        yield system, in_turns(timers, rounds, 1e-6 * len(atoms))


def depth(rounds: int) -> Iterator[Row]:
    """µs per atom-step, ICTP"""
    models = {
        n: trained(five_frames("silicon"), f"architecture=ictp layers={n}") for n in (2, 3, 4)
    }
    timers = {f"{n} layers": lammps_timer(model, silicon()) for n, model in models.items()}
    yield "silicon", in_turns(timers, rounds, 1e-6 * len(silicon()))


def many_elements(options: str) -> Path:
    """Trained on the smallest crystals of MPtrj that have each element."""
    frames = FOLDER / "elements.xyz"
    if not frames.exists():
        by_size = sorted(ase.io.read(DATA / "many-elements/mptrj-random-1k.xyz", ":"), key=len)
        holders = {z: n for n, atoms in reversed([*enumerate(by_size)]) for z in atoms.numbers}
        ase.io.write(frames, [by_size[n] for n in sorted(set(holders.values()))])
    return trained(frames, options, epochs=2)


def alloy(model: Path, count: int) -> Atoms:
    """Silicon's lattice, with that many of the model's lightest elements at random."""
    atoms, elements = silicon(), torchmlip.load(model).metadata["elements"][:count]
    atoms.symbols = np.random.default_rng(0).permutation(np.resize(elements, len(atoms))).tolist()
    return atoms


def elements(rounds: int) -> Iterator[Row]:
    """µs per atom-step, on silicon's lattice"""
    for name, options in MODELS.items():
        own, wide = trained(five_frames("silicon"), options), many_elements(options)
        timers = {"Silicon model": lammps_timer(own, silicon())}
        timers["Many-element model, Si"] = lammps_timer(wide, silicon())
        timers |= {f"{n} elements": lammps_timer(wide, alloy(wide, n)) for n in (5, 12, 40)}
        yield name, in_turns(timers, rounds, 1e-6 * len(silicon()))


def added_bytes(model: Path, atoms: Atoms) -> float:
    before, after = re.findall(r"VmHWM:\s+(\d+)", lammps_log(model, atoms, "run 2"))
    return 1024 * (int(after) - int(before))


def loading_seconds(model: Path, atoms: Atoms, rounds: int) -> float:
    logs = [lammps_log(model, atoms, "") for _ in range(rounds)]
    return statistics.median(
        float(re.findall(r"^loading ([\d.e-]+)", x, re.MULTILINE)[0]) for x in logs
    )


def print_footprints(rounds: int) -> None:
    print("| Preset small | pair_coeff, s | Added to a rank of 216 atoms, MB | kB for each atom |")
    print("|---|---|---|---|")
    small, large = silicon((6, 6, 6)), silicon((18, 18, 18))
    for name, options in MODELS.items():
        model = trained(five_frames("silicon"), options)
        slope = (added_bytes(model, large) - added_bytes(model, small)) / (len(large) - len(small))
        rank, seconds = added_bytes(model, silicon()), loading_seconds(model, silicon(), rounds)
        print(f"| {name} | {seconds:.3f} | {rank / 1e6:.1f} | {slope / 1e3:.1f} |", flush=True)
    print(
        "\n| Preset small | Elements | Weights, MB | File, MB | Loading for Si in Python, s ",
        end="",
    )
    print("| pair_coeff for Si, s | For 40 elements, s |\n|---|---|---|---|---|---|---|")
    for name, options in MODELS.items():
        model, start = many_elements(options), time.perf_counter()
        loaded = torchmlip.load(model)
        loaded.predict(silicon((1, 1, 1)))
        seconds = [time.perf_counter() - start]
        seconds += [loading_seconds(model, x, rounds) for x in (silicon(), alloy(model, 40))]
        weights, size = 4e-6 * loaded.metadata["parameters"], 1e-6 * model.stat().st_size
        cells = [name, len(loaded.metadata["elements"]), f"{weights:.2f}"]
        cells += [f"{size:.2f} ({size / weights:.2f}×)", *(f"{x:.2f}" for x in seconds)]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_edge_models(rounds: int) -> None:
    """The large crystal has 110,592 atoms, and takes GemNet-Q 10 GB."""
    kinds, small, large = {"PACE": MODELS["PACE"], **ON_EDGES}, silicon(), silicon((24, 24, 24))
    models = {name: trained(five_frames("silicon"), options) for name, options in kinds.items()}
    timers = {name: lammps_timer(model, small) for name, model in models.items()}
    times = in_turns(timers, rounds, 1e-6 * len(small))
    print(f"| Preset small | µs per atom-step | Over PACE's | At {len(large):,} atoms, µs ", end="")
    print("| kB for each atom |\n|---|---|---|---|---|")
    for name, model in models.items():
        log = lammps_log(model, large, "run 1")
        seconds = float(re.findall(r"Loop time of (\S+)", log)[0])
        before, after = map(int, re.findall(r"VmHWM:\s+(\d+)", log))
        cells = [np.median(times[name]), np.median(np.divide(times[name], times["PACE"]))]
        cells += [1e6 * seconds / len(large), 1.024 * (after - before) / len(large)]
        print(f"| {name} |", " | ".join(f"{x:.1f}" for x in cells), "|", flush=True)


def print_millions(_: int) -> None:
    """Five million atoms of silicon, with the preset tiny. The memory is all that LAMMPS takes."""
    model = trained(five_frames("silicon"), "preset=tiny")
    commands = "replicate 86 86 85\nvelocity all create 1000 1\nfix md all nve\nrun 3"
    log = lammps_log(model, silicon((1, 1, 1)), commands)
    seconds, atoms = map(float, re.findall(r"Loop time of (\S+) .* (\d+) atoms", log)[0])
    peak = 1024 * int(re.findall(r"VmHWM:\s+(\d+)", log)[-1])
    print(f"{atoms:,.0f} atoms: {seconds / 3:.1f} s for a step, {peak / atoms:,.0f} bytes for each")


OTHERS = {"footprints": print_footprints, "edges": print_edge_models, "millions": print_millions}
TABLES = {
    table.__name__: table for table in (release, training, engines, architectures, depth, elements)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*TABLES, *OTHERS])
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    FOLDER.mkdir(parents=True, exist_ok=True)
    for choice in arguments.only or [*TABLES, *OTHERS]:
        if choice in TABLES:
            print_table(TABLES[choice], arguments.rounds)
        else:
            OTHERS[choice](arguments.rounds)
