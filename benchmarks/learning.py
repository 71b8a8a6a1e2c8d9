"""Runs the examples of `mlip learn`, each on one core, and judges them for docs/learning.md.

Their budgets are by the clock, so leave each a core. Finished runs are kept. `silicon` needs
Quantum ESPRESSO (see examples/learning/espresso.py), and runs only when it is named.
"""

import argparse
import contextlib
import csv
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
import pretrained
import torchmlip
from ase import Atoms, units
from ase.calculators.emt import EMT
from ase.md.nptberendsen import NPTBerendsen
from ase.md.velocitydistribution import Stationary, thermalize_momenta
from speed import in_turns, lammps_timer
from trainings import print_table, train_on_one_core
from workloads import DATA, HERE, output_of, serving

FOLDER, EXAMPLES = HERE.parent / "runs/learning", HERE.parent / "examples/learning"
THERMOSTAT = """units metal
boundary {boundary}
read_data "{stem}.data"
pair_style mlip
pair_coeff * * "{model}" {elements}
timestep {timestep}
velocity all create {kelvin} {seed} mom yes
fix move all nve
fix heat all langevin {kelvin} {kelvin} 0.5 {seed} zero yes
dump frames all custom {interval} "{stem}.dump" id element xu yu zu
dump_modify frames element {elements} sort id
run {steps}
"""


def mlip(*arguments: object) -> dict[str, Any]:
    with contextlib.chdir(EXAMPLES):
        return json.loads(output_of(sys.executable, "-m", "torchmlip", *arguments, "--json"))


def learned(name: str, seed: int, *keys: str) -> Path:
    """The run folder."""
    folder = FOLDER / f"{name}-{seed}"
    found = mlip(
        "learn", f"{name}.yaml", f"output={folder}", f"training.seed={seed}", *keys, "--resume"
    )
    print(
        f"{name}: {found['labels']} labels in {found['minutes']:.1f} min, ending "
        f"'{found['ending']}', fit: {found['fit']}. The last new frames had "
        f"{1e3 * found['rounds'][-1]['errors']['force_rmse']:.1f} meV/Å."
    )
    return folder


def kept(path: Path, make: Callable[[], list[Atoms]]) -> Path:
    if not path.exists():
        ase.io.write(path, make())
    return path


def emt_run(atoms: Atoms, temperatures: np.ndarray, steps: int) -> list[Atoms]:
    """At zero pressure: a frame after so many steps of 5 fs at each temperature."""
    atoms.calc, frames = EMT(), []
    thermalize_momenta(atoms, temperature_K=temperatures[0], rng=np.random.default_rng(0))
    Stationary(atoms)
    times = {"taut": 100 * units.fs, "taup": 300 * units.fs, "compressibility_au": 0.01 / units.GPa}
    dynamics = NPTBerendsen(atoms, 5 * units.fs, temperature_K=1, pressure_au=0, **times)
    for kelvin in temperatures:
        dynamics.set_temperature(temperature_K=kelvin)
        dynamics.run(steps)
        frames.append(atoms.copy())
        frames[-1].calc = EMT()
        frames[-1].get_stress()
    return frames


def liquid(start: Atoms) -> list[Atoms]:
    """108 atoms, molten at 2,500 K and then held at 1,800 K."""
    frames = emt_run(start.repeat(3), np.repeat([2500.0, 1800.0], [15, 55]), 30)[20:]
    moved = frames[-1].get_scaled_positions(False) - frames[0].get_scaled_positions(False)
    assert np.std(moved @ frames[-1].cell.array) > 1.5, "it has not melted"  # Å
    return frames


def error_cells(model: Path, frames: Path) -> list[str]:
    """In meV/Å: the RMSE of the components, and the 99.9% and the largest of the atoms' errors."""
    loaded, labelled = torchmlip.load(model), ase.io.read(frames, ":")
    errors = 1e3 * np.concatenate([loaded.predict(x)["forces"] - x.get_forces() for x in labelled])
    worst = np.quantile(np.linalg.norm(errors, axis=1), [0.999, 1])
    return [f"{np.sqrt(np.mean(errors**2)):.1f}", *(f"{x:.0f}" for x in worst)]


def print_errors(title: str, frames: Path, models: dict[str, Path]) -> None:
    rows = [[name, *error_cells(model, frames)] for name, model in models.items()]
    print_table([[f"{title}, meV/Å", "RMSE", "99.9% of atoms", "Worst atom"], *rows])


def training_minutes(folder: Path) -> float:
    tables = [
        list(csv.DictReader(x.read_text().splitlines())) for x in folder.glob("*/metrics.csv")
    ]
    return sum(float(rows[-1]["seconds"]) for rows in tables) / 60


def metal(name: str, seed: int) -> None:
    """Beside as many frames of a run that heats the same cell, trained on for as long."""
    folder, start = learned(name, seed), ase.io.read(EXAMPLES / f"{name}.xyz")
    count, plain = len(ase.io.read(folder / "frames.xyz", ":")), folder / "plain"
    if not (plain / "finished").exists():
        heating = np.linspace(300, 2000, count)
        frames = kept(
            folder / "plain.xyz", lambda: emt_run(start.repeat(2), heating, 4000 // count)
        )
        training = {"max_minutes": training_minutes(folder), "epochs": 2000, "seed": seed}
        data = {"train": frames, "valid": 0}
        train_on_one_core({"data": data, "training": training, "output": plain})
    test = kept(FOLDER / f"{name}-liquid.xyz", lambda: liquid(start))
    print_errors(name, test, {"mlip learn": folder / "model.pt", "plain MD": plain / "model.pt"})


def in_lammps(model: Path, atoms: Atoms, stem: Path, **values: float) -> Path:
    """The dump of a run at constant temperature."""
    if not (finished := stem.with_suffix(".finished")).exists():
        elements, data = sorted(set(atoms.symbols)), stem.with_suffix(".data")
        ase.io.write(data, atoms, "lammps-data", masses=True, specorder=elements)
        boundary = "p p p" if atoms.pbc.all() else "f f f"
        names = {"model": model, "stem": stem, "elements": " ".join(elements)}
        stem.with_suffix(".in").write_text(THERMOSTAT.format(boundary=boundary, **names, **values))
        output_of("lmp", "-in", stem.with_suffix(".in"), "-log", stem.with_suffix(".log"))
        finished.touch()
    return stem.with_suffix(".dump")


def labelled(calculator: object, frames: list[Atoms], path: Path) -> Path:
    ase.io.write(unlabelled := path.with_suffix(".traj"), frames)
    mlip("label", calculator, unlabelled, "--output", path)
    return path


def molecule(seed: int) -> None:
    folder, start = learned("molecule", seed), EXAMPLES / "../openmm/methylacetamide.pdb"
    atoms, run = ase.io.read(start), {"kelvin": 800, "timestep": 0.0005, "interval": 100}
    atoms.center(vacuum=20)
    dump = in_lammps(folder / "model.pt", atoms, folder / "md", steps=200_000, seed=1, **run)
    found = mlip("compare", dump, start, "--interval", 0.05)
    print(f"100 ps at 800 K: stable: {found['stable']}, over {found['frames']} frames")
    frames = ase.io.read(dump, "10::10", "lammps-dump-text")
    test = labelled("gfn2:make", [Atoms(x.numbers, x.positions) for x in frames], folder / "md.xyz")
    print_errors("Frames of that run", test, {"mlip learn": folder / "model.pt"})


def silicon(seed: int) -> None:
    model = learned("silicon", seed) / "model.pt"
    print_errors("VASP's frames of Zuo et al.", DATA / "mlearn-si/test.xyz", {"mlip learn": model})
    found = mlip("properties", model, "silicon.xyz", "--only", "eos")
    print(f"a = {found['lattice_lengths'][0]:.3f} Å, B = {found['bulk_modulus']:.0f} GPa")


def lips(seed: int) -> None:
    teacher, atoms = pretrained.imported("7net-0"), ase.io.read(DATA / "lips/lips.xyz", 0)
    start = kept(FOLDER / "lips.xyz", lambda: [atoms.copy()])
    folder = learned("lips", seed, f"learn.structures={start}", f"learn.calculator={teacher}")
    run, student = {"kelvin": 600, "timestep": 0.002, "interval": 10}, folder / "model.pt"
    reference = in_lammps(teacher, atoms, FOLDER / "teacher", steps=5000, seed=1, **run)
    dumps = [
        in_lammps(student, atoms, folder / f"md{n}", steps=5000, seed=n, **run) for n in (2, 3)
    ]
    frames = ase.io.read(reference, "50::5", "lammps-dump-text")
    test = labelled(teacher, frames, folder / "teacher.xyz")
    print_errors("The teacher's run", test, {"mlip learn": student})
    pairs = {"teacher": reference, "its own second run": dumps[1]}
    for name, other in pairs.items():
        report = folder / f"{other.stem}.html"
        errors = mlip("compare", dumps[0], other, "--interval", 0.02, "--report", report)
        print(
            f"Error of g(r) against {name}:",
            {k: round(x, 3) for k, x in errors["rdf_error"].items()},
        )


def lips_speed(seed: int) -> None:
    atoms = ase.io.read(FOLDER / "lips.xyz").repeat((2, 2, 1))
    command = pretrained.peer("step", pretrained.saved("structure.xyz", atoms), "7net-0")
    timers = {
        "teacher": lammps_timer(pretrained.imported("7net-0"), atoms, 10),
        "student": lammps_timer(FOLDER / f"lips-{seed}/model.pt", atoms, 100),
    }
    with serving(command, PYTHONPATH=pretrained.PACKAGES) as timer:
        times = in_turns({"sevenn": timer, **timers}, pretrained.ROUNDS, 1e-6 * len(atoms))
    cells = [pretrained.with_ratio(times, name) for name in times]
    print_table([["", *times], ["µs per atom-step", *cells]])


PARTS: dict[str, Callable[[int], None]] = {
    "copper": lambda seed: metal("copper", seed),
    "alloy": lambda seed: metal("alloy", seed),
    "molecule": molecule,
    "silicon": silicon,
    "lips": lips,
    "lips-speed": lips_speed,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [name for name in PARTS if name != "silicon"]
    parser.add_argument("--only", nargs="+", choices=PARTS, default=usual)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for folder in (FOLDER, pretrained.FOLDER):
        folder.mkdir(parents=True, exist_ok=True)
    sys.path.append(pretrained.PACKAGES)
    for name in arguments.only:
        PARTS[name](arguments.seed)


if __name__ == "__main__":
    main()
