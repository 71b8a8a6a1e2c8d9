"""All checks in turn, and their picture."""

from collections.abc import Iterator, Sequence

from ase import Atoms
from matplotlib.figure import Figure

from torchmlip.deployment.model import Model
from torchmlip.files import PathLike, replacing
from torchmlip.fitness import dynamics, statics
from torchmlip.fitness.verdict import Verdict

MOST_STEPS = 4000
AXES = {
    "dimers": ("Distance, Å", "Energy of two atoms, eV"),
    "drift": ("Time, ps", "Total energy, meV/atom"),
    "heat": ("Time, ps", "Potential energy, meV/atom"),
}


def check_fitness(
    model: Model, atoms: Atoms, kelvin: float, hot: float, timestep: float | None, seconds: float
) -> Iterator[Verdict]:
    """The two runs share the `seconds`."""
    model.predict(atoms, False)  # a structure that the model refuses is an error, not a verdict
    atoms = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
    rattled = atoms.copy()
    rattled.rattle(0.03, seed=0)  # a perfect crystal has no forces to compare
    yield statics.check_options(model)
    yield statics.check_symmetry(model, rattled)
    yield statics.check_gradients(model, rattled)
    yield statics.check_dimers(model, atoms)
    timestep = timestep or dynamics.default_timestep(atoms)
    run = dynamics.Run(kelvin, timestep, MOST_STEPS, seconds / 2)
    yield dynamics.check_drift(model, atoms, run)
    yield dynamics.check_heat(model, atoms, run._replace(kelvin=hot))


def draw(verdicts: Sequence[Verdict], path: PathLike) -> None:
    drawn = [verdict for verdict in verdicts if verdict.curves]
    figure = Figure(figsize=(4 * len(drawn), 3.4), layout="constrained")
    for axes, verdict in zip(figure.subplots(1, len(drawn), squeeze=False)[0], drawn, strict=True):
        for label, curve in (verdict.curves or {}).items():
            axes.plot(*curve, label=label, linewidth=1)
        across, up = AXES[verdict.name]
        axes.set(title=f"{verdict.name}: {verdict.status}", xlabel=across, ylabel=up)
        if verdict.name == "dimers":
            axes.set_yscale("symlog", linthresh=10)
            axes.set_ylim(-1e4, 1e4)
            axes.legend(ncols=2, fontsize="small")
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=110)
