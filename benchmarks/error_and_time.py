"""Force error against time in LAMMPS, for our small models and for other potentials.

It prints the table of docs/performance.md, and draws the README's picture. Fitted models are kept.
ACE and MTP need conda-forge's LAMMPS. Give its folder as --conda, after

    micromamba create -p FOLDER -c conda-forge 'lammps=*=*nompi*' pip
    FOLDER/bin/pip install --pre python-ace && FOLDER/bin/pip install --no-deps maml
"""

import argparse
import json
import logging
import re
import statistics
from pathlib import Path
from typing import NamedTuple

import ase.io
import light_peers
import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.lammps import Prism
from speed import Timer, in_turns
from trainings import print_table, train_on_one_core
from workloads import DATA, HERE, output_of, silicon

FOLDER = HERE.parent / "runs/error-and-time"
MINUTES = 2
OURS = {
    "tiny": {"preset": "tiny"},
    "small, 16 channels": {"channels": 16},
    "small": {},
}
NAMED_BESIDE = ("ACE, 300",)
NAMED_BELOW = ("tiny", "small, 16 channels", "qSNAP")  # in the picture
TIMED_SECONDS = 0.1  # of one run


class Contender(NamedTuple):
    program: str | Path
    pair_lines: str


def contenders(element: str, conda: Path | None) -> dict[str, Contender]:
    folder, path = FOLDER / element, DATA / f"mlearn-{element.lower()}/train.xyz"
    folder.mkdir(parents=True, exist_ok=True)
    frames = ase.io.read(path, ":")
    lines = {"Tersoff" if element == "Si" else "EAM": light_peers.classical(element)}
    for name, options in OURS.items():
        output = folder / re.sub(r"\W+", "-", name)
        if not (output / "finished").exists():
            config = {"data": {"train": path}, "model": options, "output": output}
            train_on_one_core(config | {"training": {"max_minutes": MINUTES}})
        lines[name] = f'pair_style mlip device cpu\npair_coeff * * "{output}/model.pt" {element}'
    lines["SNAP"] = light_peers.snap(element, False)
    lines["qSNAP"] = light_peers.snap(element, True)
    lines["POD"] = light_peers.pod(element, frames, folder)
    found = {name: Contender("lmp", text) for name, text in lines.items()}
    if conda:
        lines = {f"ACE, {n}": light_peers.ace(element, path, n, folder, conda) for n in (60, 300)}
        lines["MTP, level 8"] = light_peers.mtp(frames, folder, conda)
        found |= {name: Contender(conda / "bin/lmp", text) for name, text in lines.items()}
    return found


def run(contender: Contender, structures: list[Atoms], commands: str) -> str:
    """The commands run for each structure, and may name its `{index}`."""
    script = ""
    for index, atoms in enumerate(structures):
        data = FOLDER / f"{index}.data"
        atoms.wrap()
        ase.io.write(data, atoms, format="lammps-data", masses=True)
        script += f'clear\nunits metal\nread_data "{data}"\n{contender.pair_lines}\n'
        script += commands.format(index=index) + "\n"
    (FOLDER / "in.run").write_text(script)
    return output_of(contender.program, "-in", FOLDER / "in.run", "-log", "none")


def force_rmse(contender: Contender, element: str) -> float:
    """In meV/Å, on the test frames."""
    frames = ase.io.read(DATA / f"mlearn-{element.lower()}/test.xyz", ":")
    labels = [Prism(x.cell.array).vector_to_lammps(x.get_forces()) for x in frames]
    dump = f'write_dump all custom "{FOLDER}/{{index}}.dump" fx fy fz modify sort id'
    run(contender, frames, f"run 0 post no\n{dump}")
    found = [np.loadtxt(FOLDER / f"{index}.dump", skiprows=9) for index in range(len(frames))]
    return 1000 * float(np.sqrt(np.mean((np.vstack(found) - np.vstack(labels)) ** 2)))


def crystal(element: str) -> Atoms:
    atoms = bulk("Cu", a=3.62, cubic=True).repeat(6)
    atoms.rattle(0.08, seed=0)
    return silicon((5, 5, 5)) if element == "Si" else atoms


def timer_of(contender: Contender, atoms: Atoms) -> Timer:
    """The fastest of several short runs, which is the one that other work disturbed least."""

    def seconds(steps: int, runs: int) -> float:
        log = run(contender, [atoms], f"run {steps} post no\n" * runs)
        return min(map(float, re.findall(r"Loop time of (\S+)", log))) / steps

    steps = 1 + int(TIMED_SECONDS / seconds(1, 1))
    return lambda: seconds(steps, 4)


def plot(results: dict[str, dict[str, list[float]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (element, points) in zip(figure.subplots(1, 2), results.items(), strict=True):
        axes.plot(*zip(*(points[name] for name in OURS), strict=True), "o-", label="torchmlip")
        others = [point for name, point in points.items() if name not in OURS]
        axes.plot(*zip(*others, strict=True), "s", color="gray", label="others")
        for name, point in points.items():
            offset = (0, -13) if name in NAMED_BELOW else (0, 6)
            offset = (26, -3) if name in NAMED_BESIDE else offset
            color = "C0" if name in OURS else "black"
            axes.annotate(
                name, point, offset, textcoords="offset points", ha="center", size=8, color=color
            )
        axes.set(xscale="log", yscale="log", title=element, xlabel="µs per atom-step, one core")
        axes.set_yticks([10, 20, 50, 100, 200, 500], ["10", "20", "50", "100", "200", "500"])
        errors = [error for _, error in points.values()]
        axes.set(ylim=(0.75 * min(errors), 1.3 * max(errors)), ylabel="Force RMSE, meV/Å")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        axes.margins(x=0.12)
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--conda", type=lambda text: Path(text).absolute())
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    results = {}
    for element in ("Si", "Cu"):
        field, atoms = contenders(element, arguments.conda), crystal(element)
        timers = {name: timer_of(contender, atoms) for name, contender in field.items()}
        times = in_turns(timers, arguments.rounds, 1e-6 * len(atoms))
        points = {x: [statistics.median(times[x]), force_rmse(field[x], element)] for x in field}
        rows = [[name, f"{time:.3g}", f"{error:.1f}"] for name, (time, error) in points.items()]
        print_table([[element, "µs per atom-step", "Force RMSE, meV/Å"], *rows])
        results[element] = points
    (FOLDER / "results.json").write_text(json.dumps(results))
    plot(results, FOLDER / "error-and-time.png")


if __name__ == "__main__":
    main()
