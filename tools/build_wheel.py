"""Builds the manylinux wheel, with operators for every supported torch. `make wheel` runs it."""

import argparse
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import zipfile
from pathlib import Path

REPOSITORY = Path(__file__).parents[1]
# One of each minor version, but for the one that pyproject.toml builds with.
OTHER_TORCHES = ("2.9.1", "2.10.0", "2.11.0", "2.12.1", "2.14.1")
NEEDED = ("torch/include/", "torch/version.py", "torch/lib/libc10.so", "torch/lib/libtorch_cpu.so")
# These come with torch. A second OpenMP would have threads of its own, which fight with torch's.
FROM_TORCH = ("libc10.so", "libtorch_cpu.so", "libgomp.so.1")
CACHE = Path.home() / ".cache/torchmlip/torches"


def run_module(*words: object, **variables: str) -> None:
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])  # for patchelf
    command = [sys.executable, "-m", *map(str, words)]
    if subprocess.run(command, env=os.environ | {"PATH": path} | variables).returncode != 0:
        sys.exit(f"{words[0]} failed.")


def unpacked_torch(version: str) -> Path:
    """Only what compiling and linking need of it."""
    if not (CACHE / version).exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            run_module("pip", "download", "--no-deps", "--dest", folder, f"torch=={version}")
            with zipfile.ZipFile(next(Path(folder).glob("*.whl"))) as wheel:
                wheel.extractall(folder, [x for x in wheel.namelist() if x.startswith(NEEDED)])
            shutil.move(Path(folder, "torch"), CACHE / version)
    return CACHE / version


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=REPOSITORY / "dist")
    output = parser.parse_args().output
    torches = os.pathsep.join(str(unpacked_torch(version)) for version in OTHER_TORCHES)
    with tempfile.TemporaryDirectory() as folder:
        options = ["--wheel", "--no-isolation", "--outdir", folder]
        run_module("build", *options, REPOSITORY, TORCHMLIP_OTHER_TORCHES=torches)
        excluded = [f"--exclude={library}" for library in FROM_TORCH]
        run_module("auditwheel", "repair", *excluded, "-w", output, *Path(folder).glob("*.whl"))


if __name__ == "__main__":
    main()
