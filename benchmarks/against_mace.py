"""A silicon model inside LAMMPS against mace-torch of the same channels and L, on one core.

Run it on a quiet machine. docs/performance.md gives the method and the figures.
"""

import argparse
import os
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import ase.io
from ase.build import bulk
from torchmlip.deployment.trained import read_trained
from torchmlip.ops.library import instruction_set

PEER_PACKAGES = ["torch==2.13.0", "mace-torch==0.3.17"]
# Without these, page faults can triple the peer's time. We run without them.
KEEP_FREED_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40)}
STEPS = 300
LAMMPS_INPUT = f"""
units metal
read_data structure.data
pair_style mlip threads 1
pair_coeff * * model.pt Si
run 20
run {STEPS}
"""


def output_of(*command: object, cwd: Path | None = None, **variables: str) -> str:
    environment = {**os.environ, "OMP_NUM_THREADS": "1", **variables}
    words = [str(word) for word in command]
    process = subprocess.run(words, cwd=cwd, env=environment, capture_output=True, text=True)
    if process.returncode != 0:
        sys.exit(f"{' '.join(words)} failed:\n{process.stdout}{process.stderr}")
    return process.stdout


def peer_python(venv: Path) -> Path:
    python = venv.absolute() / "bin" / "python"
    if not python.exists():
        print(f"Installing the peer in {venv}", file=sys.stderr)
        output_of(sys.executable, "-m", "venv", venv)
    output_of(python, "-m", "pip", "install", *PEER_PACKAGES)
    return python


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a float32 model file that knows silicon")
    parser.add_argument("--peer-venv", type=Path, default=Path.home() / ".cache/torchmlip/mace")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    trained, metadata = read_trained(arguments.model)
    options = trained.options.model_dump()
    size = [options[key] for key in ("channels", "hidden_l", "cutoff")]
    peer = [peer_python(arguments.peer_venv), Path(__file__).absolute().with_name("peer_mace.py")]
    lmp = Path(sys.executable).with_name("lmp")

    atoms = bulk("Si", a=5.431, cubic=True).repeat(3)
    atoms.rattle(0.08, seed=0)
    atoms.wrap()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    ours, theirs = [], []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ase.io.write(folder / "structure.xyz", atoms)
        ase.io.write(folder / "structure.data", atoms, format="lammps-data", masses=True)
        (folder / "model.pt").symlink_to(arguments.model.absolute())
        (folder / "in.bench").write_text(LAMMPS_INPUT)
        for _ in range(arguments.rounds):  # in turns, so that both see the same machine
            log = output_of(lmp, "-in", "in.bench", cwd=folder)
            ours.append(float(re.findall(r"Loop time of (\S+)", log)[-1]) / STEPS)
            printed = output_of(*peer, "structure.xyz", *size, 5, cwd=folder, **KEEP_FREED_MEMORY)
            theirs.append(float(printed.split()[-1]))

    print(f"{len(atoms)} silicon atoms; {size[0]} channels, L={size[1]}, cutoff {size[2]} Å")
    label = f"{metadata['architecture']} in LAMMPS ({metadata['dtype']}, {instruction_set()})"
    for name, seconds in ((label, ours), ("mace-torch (float32)", theirs)):
        print(f"{name:<36}{1e6 * statistics.median(seconds) / len(atoms):8.1f} µs per atom-step")
    ratios = sorted(slow / fast for slow, fast in zip(theirs, ours, strict=True))
    print(f"Ratio {statistics.median(ratios):.1f} (rounds: {ratios[0]:.1f} to {ratios[-1]:.1f})")


if __name__ == "__main__":
    main()
