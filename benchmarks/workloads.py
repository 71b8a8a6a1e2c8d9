"""The structures and models that the benchmarks share, and the programs that run them."""

import functools
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import NamedTuple

import ase.io
import torchmlip
from ase import Atoms
from ase.build import bulk

PEER_VENV = Path(os.environ.get("TORCHMLIP_PEER", Path.home() / ".cache/torchmlip/mace"))
# Without these, page faults can triple the peer's time. We run without them.
KEEP_FREED_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40)}
HERE = Path(__file__).absolute().parent
DATA = Path(os.environ.get("TORCHMLIP_DATA", HERE.parent.parent / "shared/data"))
FOLDER = HERE.parent / "runs/bench"
SETS = {
    "silicon": "mlearn-si/train.xyz",
    "water": "water/train.xyz",
    "Li-P-S": "lips/lips.xyz",
    "acetylacetone": "acac/train_300K.xyz",
}
SMALL_MODELS: dict[str, dict[str, object]] = {
    "PACE": {"architecture": "pace"},
    "ICTP": {"architecture": "ictp"},
    "ICTP sym+lt": {"architecture": "ictp", "variant": "sym+lt"},
    "LEIGNN": {"architecture": "leignn"},
    "LEIGNN, direct": {"architecture": "leignn", "forces": "direct"},
    "GemNet-T": {"architecture": "gemnet"},
    "GemNet-Q": {"architecture": "gemnet", "variant": "Q"},
    "MABNet": {"architecture": "mabnet"},
}
CORES = sorted(os.sched_getaffinity(0))


class Size(NamedTuple):
    system: str
    channels: int
    degree: int

    def __str__(self) -> str:
        return f"{self.system}, {self.channels} channels, L={self.degree}"

    def path(self, suffix: str) -> Path:
        return FOLDER / f"{self.system}-{self.channels}-{self.degree}{suffix}"


def output_of(*command: object, cores: int = 1, **variables: str) -> str:
    words = [str(word) for word in command]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    process = subprocess.run(
        words,
        env={**os.environ, "PATH": path, "OMP_NUM_THREADS": "1", **variables},
        preexec_fn=lambda: os.sched_setaffinity(0, CORES[-cores:]),
        capture_output=True,
        text=True,
    )
    if process.returncode != 0:
        sys.exit(f"{' '.join(words)} failed:\n{process.stdout}{process.stderr}")
    return process.stdout


def peer_command(*arguments: object, script: str = "peer_mace.py") -> list[str]:
    python = PEER_VENV.absolute() / "bin/python"
    if not python.exists():
        sys.exit(f"The peers are not installed in {PEER_VENV}. Run 'make peer'.")
    return [str(word) for word in (python, HERE / script, *arguments)]


def peer_timer(job: str, frames: Path, size: Size) -> AbstractContextManager[Callable[[], float]]:
    return serving(peer_command(job, frames, peer_model(size)))


@contextmanager
def serving(command: list[str], **variables: str) -> Iterator[Callable[[], float]]:
    """The peer stays loaded, on our core, and times a burst of steps whenever it is asked."""
    environment = {**os.environ, "OMP_NUM_THREADS": "1", **KEEP_FREED_MEMORY, **variables}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:

        def timer() -> float:
            print(file=process.stdin, flush=True)
            log = ""
            while line := process.stdout.readline():
                if line.startswith("seconds "):
                    return float(line.split()[1])
                log += line
            sys.exit(f"The peer failed:\n{log}")

        timer()  # waits until it is warm
        yield timer


@functools.cache
def five_frames(system: str) -> Path:
    """Spread over the system's DFT set, with the peer's names for the labels."""
    if not (DATA / SETS[system]).exists():
        sys.exit(f"{DATA / SETS[system]} is missing. Set TORCHMLIP_DATA to the folder of the sets.")
    frames = ase.io.read(DATA / SETS[system], ":")
    frames = frames[len(frames) // 10 :: len(frames) // 5][:5]
    for atoms in frames:
        atoms.info = {"REF_energy": atoms.get_potential_energy()}
        atoms.arrays["REF_forces"] = atoms.get_forces()
        atoms.calc = None
    FOLDER.mkdir(parents=True, exist_ok=True)
    ase.io.write(FOLDER / f"{system}.xyz", frames)
    return FOLDER / f"{system}.xyz"


def silicon(cells: tuple[int, int, int] = (3, 3, 3)) -> Atoms:
    atoms = bulk("Si", a=5.431, cubic=True).repeat(cells)
    atoms.rattle(0.08, seed=0)
    return atoms


def structure(system: str) -> Atoms:
    return silicon() if system == "silicon" else ase.io.read(five_frames(system), 0)


def peer_model(size: Size) -> Path:
    """Kept between runs, as building one takes the peer up to a minute."""
    if not size.path(".model").exists():
        arguments = [five_frames(size.system), size.channels, size.degree, size.path(".model")]
        output_of(*peer_command("make", *arguments))
    return size.path(".model")


def training_config(size: Size, architecture: str, **training: object) -> dict[str, dict]:
    keys = {"energy_key": "REF_energy", "forces_key": "REF_forces"}
    return {
        "data": {"train": five_frames(size.system), "valid": 0, **keys},
        "model": {"architecture": architecture, "channels": size.channels, "hidden_l": size.degree},
        "training": {"device": "cpu", "batch_size": 5, **training},
    }


@functools.cache
def our_model(size: Size, architecture: str) -> Path:
    """The peer's own model, imported; or another architecture, trained for a few steps."""
    if architecture == "mace":
        torchmlip.import_mace(peer_model(size), size.path(".pt"))
        return size.path(".pt")
    config = training_config(size, architecture, epochs=30)
    return torchmlip.train(
        {**config, "output": size.path(f"-{architecture}")}, overwrite=True
    ).model


def briefly_trained(system: str, name: str, options: dict[str, object], epochs: int = 3) -> Path:
    config = training_config(Size(system, 0, 0), "", epochs=epochs) | {"model": options}
    return torchmlip.train({**config, "output": FOLDER / f"{system}-{name}"}, overwrite=True).model


@functools.cache
def small_model(system: str, name: str) -> Path:
    return briefly_trained(system, name, SMALL_MODELS[name])


class LammpsRun(NamedTuple):
    seconds: float  # of a step
    peak_bytes: int


# Runs a command, and prints the peak resident kilobytes of it and its children.
WITH_PEAK_MEMORY = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def run_lammps(
    model: Path,
    atoms: Atoms,
    steps: int,
    ranks: int = 1,
    threads: int = 1,
    commands: str = "",
    **variables: str,
) -> LammpsRun:
    """The atoms stand still, so that every step is the same work, and the same as the peer's."""
    atoms.wrap()
    elements = sorted(set(atoms.symbols))
    data, script = FOLDER / "structure.data", FOLDER / "in.bench"
    ase.io.write(data, atoms, format="lammps-data", masses=True, specorder=elements)
    script.write_text(
        f'units metal\nread_data "{data}"\npair_style mlip device cpu threads {threads}\n'
        f'pair_coeff * * "{model}" {" ".join(elements)}\n{commands}\n'
        f"run {1 + steps // 10}\nrun {steps}\n"
    )
    launcher = ["mpirun", "-np", ranks] if ranks > 1 else []
    command = [sys.executable, "-c", WITH_PEAK_MEMORY, *launcher, "lmp", "-in", script]
    log = output_of(*command, "-log", "none", cores=ranks * threads, **variables)
    seconds = float(re.findall(r"Loop time of (\S+)", log)[-1])
    return LammpsRun(seconds / steps, 1024 * int(log.split()[-1]))
