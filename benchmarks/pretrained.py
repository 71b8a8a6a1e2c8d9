"""SevenNet's models against sevenn, and their fine-tuning. Prints the tables of docs/pretrained.md.

`speed` and `dispersion` need a quiet machine. `fine-tuning` takes 40 minutes of CPU time.
"""

import argparse
import functools
import json
import sys
from pathlib import Path

import ase.io
import numpy as np
import torch
import torchmlip
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from speed import burst_timer, in_turns, lammps_timer
from torchmlip.training.config import resolve_config
from torchmlip.training.dataset import load_dataset
from torchmlip.training.trainer import Trainer
from trainings import print_table, train_on_one_core
from workloads import (
    DATA,
    FOLDER,
    KEEP_FREED_MEMORY,
    PEER_VENV,
    output_of,
    peer_command,
    run_lammps,
    serving,
    silicon,
)

PACKAGES = str(PEER_VENV.absolute() / "sevenn")
MODELS = [("7net-0", ""), ("7net-l3i5", ""), ("7net-mf-0", "PBE"), ("7net-mf-0", "R2SCAN")]
CRYSTALS = ["mptrj-random-1k.xyz", "mpf-TP.xyz"]
DIMER_ELEMENTS = "H Li C N O F Na Mg Al Si P S K Ti Fe Ni Cu Zr Cs Ba La W Pt Pb U"
ROUNDS = 3


@functools.cache
def imported(name: str, fidelity: str = "", safeguard: bool = False) -> Path:
    path = FOLDER / f"{name}{fidelity}{'-safe' * safeguard}.pt"
    torchmlip.import_sevennet(name, path, fidelity=fidelity or None, safeguard=safeguard)
    return path


def saved(name: str, frames: Atoms | list[Atoms]) -> Path:
    ase.io.write(FOLDER / name, frames)
    return FOLDER / name


def peer(*arguments: object) -> list[str]:
    return peer_command(*arguments, script="peer_sevennet.py")


def lips() -> list[Atoms]:
    frames = ase.io.read(DATA / "lips/lips.xyz", ":")
    return [frames[index] for index in np.random.default_rng(0).permutation(len(frames))]


def with_ratio(times: dict[str, list[float]], name: str) -> str:
    ratio = np.median(np.divide(times["sevenn"], times[name]))
    return f"{np.median(times[name]):,.0f}" + f" ({ratio:.1f}×)" * (name != "sevenn")


def speed() -> None:
    rows = [["µs per atom-step", "sevenn", "LAMMPS, 1 rank", "2 ranks", "kB for each atom"]]
    for name in ("7net-0", "7net-l3i5"):
        for title, atoms in [("silicon", silicon()), ("Li-P-S", lips()[0].repeat((2, 2, 1)))]:
            model, command = imported(name), peer("step", saved("structure.xyz", atoms), name)
            ours = {str(n): lammps_timer(model, atoms, 30, ranks=n) for n in (1, 2)}
            with serving(command, PYTHONPATH=PACKAGES) as timer:
                times = in_turns({"sevenn": timer, **ours}, ROUNDS, 1e-6 * len(atoms))
            few, many = (run_lammps(model, atoms.repeat(n), 1).peak_bytes for n in (1, 3))
            memory = f"{(many - few) / (26e3 * len(atoms)):.0f}"
            rows.append([f"{name}, {title}", *(with_ratio(times, x) for x in times), memory])
    print_table(rows)

    frames = saved("two_frames.xyz", lips()[:2])
    training = {"start_from": imported("7net-0"), "batch_size": 2, "epochs": 10**6}
    config = resolve_config({"data": {"train": frames, "valid": 0}, "training": training})
    ours = {"ours": burst_timer(Trainer(config, load_dataset(config)).train_step, 10)}
    with serving(peer("train", frames, "7net-0"), PYTHONPATH=PACKAGES) as timer:
        times = in_turns({"sevenn": timer, **ours}, ROUNDS, 1e-3)
    cells = [with_ratio(times, name) for name in times]
    print_table(
        [["ms per training step", "sevenn", "Ours"], ["7net-0, 2 frames of Li-P-S", *cells]]
    )


def dispersion() -> None:
    """What D3 adds in LAMMPS."""
    model, atoms = imported("7net-0"), lips()[0].repeat((2, 2, 1))
    overlay = f"""pair_style hybrid/overlay mlip dispersion/d3 bj pbe 20 15
pair_coeff * * mlip "{model}" Li P S
pair_coeff * * dispersion/d3 Li P S
neigh_modify one 10000"""
    commands = {"7net-0": "", "With D3": overlay}
    timers = {k: lammps_timer(model, atoms, 10, commands=x) for k, x in commands.items()}
    times = in_turns(timers, ROUNDS, 1e-6 * len(atoms))
    print_table(
        [["", *times], ["µs per atom-step", *(f"{np.median(x):.0f}" for x in times.values())]]
    )


def agreement() -> None:
    """Each crystal's largest difference: the median and the largest of those."""
    frames = [x for file in CRYSTALS for x in ase.io.read(DATA / "many-elements" / file, "::50")]
    source, output = saved("crystals.xyz", frames), FOLDER / "predicted.xyz"
    rows = [[f"{len(frames)} crystals", "Energy, eV per atom", "Force", "Stress"]]
    for name, fidelity in MODELS:
        command = peer("predict", source, name, fidelity, output)
        output_of(*command, PYTHONPATH=PACKAGES, **KEEP_FREED_MEMORY)
        model, differences = torchmlip.load(imported(name, fidelity)), []
        for atoms in ase.io.read(output, ":"):
            found = model.predict(atoms)
            expected = {"forces": atoms.get_forces(), "stress": atoms.get_stress(voigt=False)}
            differences.append([abs(found["energy"] - atoms.get_potential_energy()) / len(atoms)])
            differences[-1] += [
                abs(found[k] - x).max() / max(1, abs(x).max()) for k, x in expected.items()
            ]
        cells = zip(np.median(differences, 0), np.max(differences, 0), strict=True)
        rows.append([f"{name} {fidelity}", *(f"{a:.0e}; {b:.0e}" for a, b in cells)])
    print_table(rows)


def has_hole(model: object, first: str, second: str) -> bool:
    """Whether the dimer is lowest at under half of its covalent bond."""
    bond = covalent_radii[[atomic_numbers[first], atomic_numbers[second]]].sum()
    shares = np.linspace(0.1, 1.0, 19)
    dimers = [Atoms([first, second], [[0, 0, 0], [0, 0, x * bond]]) for x in shares]
    return shares[np.argmin([x["energy"] for x in model.predict(dimers)])] < 0.5


def safeguard() -> None:
    elements = DIMER_ELEMENTS.split()
    pairs = [(a, b) for index, a in enumerate(elements) for b in elements[index::4]]
    rows = [["7net-0", f"Holes, of {len(pairs)} dimers", *(f"Force MAE, {x}" for x in CRYSTALS)]]
    for title, is_safe in [("As published", False), ("`--safeguard`", True)]:
        model = torchmlip.load(path := imported("7net-0", "", is_safe))
        files = [saved(x, ase.io.read(DATA / "many-elements" / x, "::5")) for x in CRYSTALS]
        errors = [f"{1e3 * errors_of(path, file)['force_mae']:.1f}" for file in files]
        rows.append([title, str(sum(has_hole(model, *pair) for pair in pairs)), *errors])
    print_table(rows)


def errors_of(model: Path, frames: Path) -> dict[str, float]:
    return json.loads(output_of(sys.executable, "-m", "torchmlip", "eval", model, frames, "--json"))


def fine_tuning() -> None:
    crystals = ase.io.read(DATA / "many-elements" / CRYSTALS[0], ":")
    few, replay = saved("lips-20.xyz", lips()[:20]), saved("replay.xyz", crystals[:800])
    tests = [saved("lips-test.xyz", lips()[20:]), saved("others.xyz", crystals[800:])]
    start = imported("7net-0")
    runs = {
        "scratch-pace": ({}, {}),
        "scratch-nequip": ({"architecture": "nequip", "preset": "paper", "zbl": True}, {}),
        "tuned": ({}, {"start_from": start}),
        "replayed": ({}, {"start_from": start, "replay": replay}),
    }
    models = {"start": start}
    for name, (model, training) in runs.items():
        folder = FOLDER / f"lips-{name}"
        if not (folder / "finished").exists():
            config = {"data": {"train": few}, "model": model, "training": training}
            train_on_one_core(config | {"output": folder})
        models[name] = folder / "model.pt"
    rows = [["Force MAE in meV/Å; energy MAE in meV/atom", "Li-P-S", "Other crystals"]]
    for name, model in models.items():
        found = [errors_of(model, x) for x in tests[: 1 if "scratch" in name else 2]]
        cells = [f"{1e3 * x['force_mae']:.1f}; {1e3 * x['energy_per_atom_mae']:.1f}" for x in found]
        rows.append([name, *cells, ""][:3])
    print_table(rows)


def main() -> None:
    parts = {
        x.__name__.replace("_", "-"): x
        for x in (speed, dispersion, agreement, safeguard, fine_tuning)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    FOLDER.mkdir(parents=True, exist_ok=True)
    sys.path.append(PACKAGES)  # where the models are found by name
    torch.set_num_threads(1)
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    main()
