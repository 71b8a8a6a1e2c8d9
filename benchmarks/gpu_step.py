"""Count what one step asks of a GPU, on the tests' stand-in. Counts are exact; there are no times.

Usage: python gpu_step.py [--json] [--all]

By default: PACE `small` on silicon in LAMMPS, on one rank. `--all` adds the other architectures,
two ranks, ASE and training. A launch is a kernel, a copy or a clear.
"""

import argparse
import collections
import json
import sys
import tempfile
from pathlib import Path

import ase.io
import torchmlip
from ase.calculators.emt import EMT
from workloads import HERE, SMALL_MODELS, output_of, silicon

sys.path.insert(0, str(HERE.parent / "tests"))
import stand_in

STEPS = 1
NEW_LIST = "neigh_modify every 1 delay 0 check no"
LAMMPS_INPUT = """
units metal
lattice diamond 5.431
region box block 0 {0} 0 {1} 0 {2}
create_box 1 box
create_atoms 1 box
displace_atoms all random 0.1 0.1 0.1 1
pair_style mlip device cuda
pair_coeff * * {model} Si
{more}
velocity all create 300 1
fix 1 all nve
thermo 1
run {steps} post no
"""
IN_ASE = """
import json, sys, stand_in, torchmlip
sys.path.insert(0, sys.argv[2])
from workloads import silicon
atoms, model = silicon((2, 2, 2)), torchmlip.load(sys.argv[1], "cuda")
for _ in range(3):
    stand_in.report()
    model.predict(atoms)
print(json.dumps(stand_in.report()))
"""
IN_TRAINING = """
import json, sys, stand_in, torchmlip
from torchmlip.training.trainer import Trainer
step, counts = Trainer.train_step, []
def counted(trainer):
    stand_in.report()
    step(trainer)
    counts.append(stand_in.report())
    if len(counts) == 3:
        print(json.dumps(counts[-1]))
        sys.exit()
Trainer.train_step = counted
torchmlip.train(json.loads(sys.argv[1]))
"""


def configuration(folder: Path, name: str, **training: object) -> dict[str, object]:
    """The counts do not depend on the weights, so copper's potential labels the silicon."""
    frames = [silicon((1, 1, 1)) for _ in range(8)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.05, seed=seed)
        atoms.symbols, atoms.calc = "Cu8", EMT()
        energy, forces = atoms.get_potential_energy(), atoms.get_forces()
        atoms.symbols, atoms.calc = "Si8", None
        atoms.info["energy"], atoms.arrays["forces"] = energy, forces
    ase.io.write(folder / "frames.xyz", frames)
    data = {"train": str(folder / "frames.xyz"), "valid": 0}
    output = tempfile.mkdtemp(dir=folder)
    return {"data": data, "model": SMALL_MODELS[name], "training": training, "output": output}


def untrained_model(folder: Path, name: str) -> Path:
    config = configuration(folder, name, epochs=0, device="cpu")
    torchmlip.train(config)
    return Path(str(config["output"]), "model.pt")


def lammps_counts(
    model: Path, cells: tuple[int, ...], steps: int, ranks: int, more: str
) -> collections.Counter[str]:
    """Of the first rank, from the start of the program."""
    script, report = model.with_name("in.step"), model.with_name("counts")
    script.write_text(LAMMPS_INPUT.format(*cells, model=model, steps=steps, more=more))
    needs_torch = not torchmlip.load(model, "cpu").metadata.get("plan")
    variables = stand_in.environment(needs_torch, report=report)
    launcher = ["mpirun", "-np", ranks] if ranks > 1 else []
    output_of(*launcher, "lmp", "-in", script, "-log", "none", cores=ranks, **variables)
    return stand_in.counts_in(report.with_suffix(".0").read_text())


def figures(counts: dict[str, int], steps: int = 1) -> dict[str, float]:
    kinds = {"launches": "launch", "synchronisations": "sync", "allocations": "allocation"}
    return {name: stand_in.total(counts, kind) / steps for name, kind in kinds.items()}


def in_lammps(
    model: Path, cells: tuple[int, ...], ranks: int = 1, more: str = ""
) -> dict[str, float]:
    """The difference of two runs is a steady step. Unless `more` says so, it keeps the list."""
    start, whole = (lammps_counts(model, cells, steps, ranks, more) for steps in (0, STEPS))
    steady, atoms = whole - start, 8 * cells[0] * cells[1] * cells[2] // ranks
    return figures(steady, STEPS) | {
        "device_bytes_per_atom": round(whole["peak_bytes"] / atoms),
        "bytes_up_per_atom": round(steady["bytes up"] / STEPS / atoms),
        "bytes_down_per_atom": round(steady["bytes down"] / STEPS / atoms),
        "atoms_per_rank": atoms,
    }


def in_python(program: str, *arguments: object) -> dict[str, float]:
    text = output_of(sys.executable, "-c", program, *arguments, **stand_in.environment(True))
    found = figures(json.loads(text.splitlines()[-1]))
    return {name: found[name] for name in ("launches", "synchronisations")}


def print_row(label: str, found: dict[str, float]) -> None:
    words = (f"{value:g} {name.replace('_', ' ')}" for name, value in found.items())
    print(f"{label}: {', '.join(words)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--all", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as place:
        folder = Path(place)
        found = in_lammps(untrained_model(folder, "PACE"), (5, 5, 5))
        if options.json:
            return print(json.dumps(found))
        print_row("PACE, LAMMPS", found)
        for name in ("PACE", "ICTP", "LEIGNN", "GemNet-T", "MABNet") if options.all else ():
            model = untrained_model(folder, name)
            label, more = (", with a new list", NEW_LIST) if name == "PACE" else ("", "")
            print_row(f"{name}, LAMMPS{label}", in_lammps(model, (5, 5, 5), 1, more))
            print_row(f"{name}, LAMMPS on two ranks", in_lammps(model, (8, 4, 4), 2))
            print_row(f"{name}, ASE", in_python(IN_ASE, model, HERE))
            config = configuration(
                folder, name, epochs=1, batch_size=2, device="cuda", stress_offset=False
            )
            print_row(f"{name}, training", in_python(IN_TRAINING, json.dumps(config)))


if __name__ == "__main__":
    main()
