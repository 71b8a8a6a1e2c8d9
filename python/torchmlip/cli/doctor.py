"""`mlip doctor`. What could crash or hang runs in a process of its own; this one loads no torch."""

import importlib.metadata
import json
import os
import platform
import shutil
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import torchmlip
from torchmlip.errors import MLIPError
from torchmlip.installation import built_against, install_command, library_folder, operators_for
from torchmlip.lammps import complaint_in
from torchmlip.programs import Outcome, outcome_of

INSTALL_LAMMPS = install_command("lammps")
ACTIVATE = f"Put {sysconfig.get_path('scripts')} first on PATH, by activating its environment."
BUILD_PLUGIN = "'mlip build-plugin lmp -o FOLDER'"
REBUILD = "build torchmlip again with 'pip install --no-build-isolation .'"

KERNELS = """
from torchmlip.ops.library import instruction_set
print(instruction_set())
"""
GPUS = """
import json
from torchmlip import _engine
gpus = _engine.visible_gpus()
for index, gpu in enumerate(gpus):
    try:
        _engine.open_gpu(index)
    except _engine.GpuError as error:
        gpu["error"] = str(error)
print(json.dumps(gpus))
"""
TORCH_HAS_GPU = "import sys, torch; sys.exit(not torch.cuda.is_available())"
MPI4PY = """
from mpi4py import MPI
from torchmlip.lammps import create
create(["-screen", "none", "-log", "none"], MPI.COMM_WORLD).close()
print(*MPI.get_vendor()[:1])
"""
# The empty file is refused only after the plugin has opened torch and the kernels.
LAMMPS_INPUT = """
print "ranks $(extract_setting(world_size))"
units metal
region box block 0 9 0 9 0 9
create_box 1 box
pair_style torchmlip runner torchscript
pair_coeff * * empty.pt H
"""
REACHED_THE_FILE = "empty.pt is not a torchmlip model file"


class Finding(NamedTuple):
    name: str
    status: Literal["ok", "absent", "problem"]
    found: str
    fix: str = ""


def installed(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def examine_torch() -> Iterator[Finding]:
    found = installed("torch") or "none"
    try:
        operators_for(found)
    except MLIPError as error:
        yield Finding("torch", "problem", found, str(error))
        return
    yield Finding("torch", "ok", found)
    kernels = outcome_of(sys.executable, "-c", KERNELS)
    if not kernels.succeeded:
        cause = kernels.last_line.removeprefix("torchmlip.errors.MLIPError: ")
        fix = "Unset TORCHMLIP_ISA." if "TORCHMLIP_ISA" in cause else f"Please {REBUILD}."
        yield Finding("kernels", "problem", cause, fix)
        return
    chosen = ", chosen by TORCHMLIP_ISA" if os.environ.get("TORCHMLIP_ISA") else ""
    yield Finding("kernels", "ok", kernels.last_line + chosen)


def examine_gpus() -> Iterator[Finding]:
    """Each is opened, and launches a kernel."""
    outcome = outcome_of(sys.executable, "-c", GPUS)
    if not outcome.succeeded:
        cause = outcome.last_line.removeprefix("torchmlip._engine.GpuError: ")
        yield Finding("GPU", "problem", cause, "Check the driver with nvidia-smi.")
        return
    gpus, nvcc = json.loads(outcome.last_line), built_against("cuda")
    if not gpus:
        kernels = (
            f"the kernels are built, with nvcc {nvcc}" if nvcc else "no CUDA kernels are built"
        )
        yield Finding("GPU", "absent", f"no driver, or it shows none; {kernels}")
    for index, gpu in enumerate(gpus):
        name = f"{index}: {gpu['name']}, sm_{gpu['capability']}, {gpu['memory_bytes'] / 1e9:.0f} GB"
        if "error" in gpu:
            fix = "'device auto' passes over it; CUDA_VISIBLE_DEVICES can hide it."
            yield Finding("GPU", "problem", f"{name}. {gpu['error']}", fix)
        else:
            yield Finding(
                "GPU", "ok", f"{name}, launched a kernel", "Run 'mlip doctor --gpu' once."
            )
    if gpus and not outcome_of(sys.executable, "-c", TORCH_HAS_GPU).succeeded:
        fix = "Training needs a build of this torch version that has CUDA."
        yield Finding("torch GPU", "absent", "this torch has no CUDA", fix)


def examine_threads() -> Finding:
    cores, value = len(os.sched_getaffinity(0)), os.environ.get("OMP_NUM_THREADS", "")
    found = f"OMP_NUM_THREADS is {value or 'not set'}; cores: {cores}"
    outermost = value.partition(",")[0]
    if value and not (outermost.isdecimal() and 1 <= int(outermost) <= cores):
        return Finding("threads", "problem", found, f"Set it to a number from 1 to {cores}.")
    return Finding("threads", "ok", found)


def try_lammps(*command: str) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "empty.pt").touch()
        Path(folder, "in.doctor").write_text(LAMMPS_INPUT)
        return outcome_of(*command, "-in", "in.doctor", "-log", "none", folder=folder)


def examine_lammps() -> Iterator[Finding]:
    lmp, mpirun = shutil.which("lmp"), shutil.which("mpirun")
    if lmp is None:
        if installed("lammps"):
            yield Finding("LAMMPS", "problem", "installed, but lmp is not on PATH", ACTIVATE)
        else:
            yield Finding("LAMMPS", "absent", "no lmp on PATH", INSTALL_LAMMPS)
        return
    serial = try_lammps(lmp)
    if REACHED_THE_FILE not in serial.text:
        if "TORCHMLIP_TORCH_DIR" in os.environ and "torch " in complaint_in(serial):
            fix = "Unset TORCHMLIP_TORCH_DIR."
        elif not built_against("lammps"):
            fix = f"The installation has no plugin for it. Run {BUILD_PLUGIN}."
        elif Path(lmp).parent.resolve() == Path(sysconfig.get_path("scripts")).resolve():
            fix = f"Run {INSTALL_LAMMPS} for the LAMMPS of the build, or {BUILD_PLUGIN}."
        else:
            fix = f"{ACTIVATE} Or, to use this lmp, run {BUILD_PLUGIN}."
        yield Finding("LAMMPS", "problem", f"{lmp}: {complaint_in(serial)}", fix)
        return
    yield Finding("LAMMPS", "ok", f"{lmp}, {serial.text.splitlines()[0]}, loads our pair style")

    if mpirun is None:
        yield Finding("MPI", "absent", "no mpirun on PATH", INSTALL_LAMMPS)
        return
    parallel = try_lammps(mpirun, "-np", "2", lmp)
    if "ranks 2" in parallel.text:
        yield Finding("MPI", "ok", f"{mpirun} starts one LAMMPS on two ranks")
    else:
        is_foreign = "ranks 1" in parallel.text
        cause = "starts separate copies of lmp" if is_foreign else complaint_in(parallel)
        fix = f"Use the mpirun of the MPI that lmp was built with. {ACTIVATE}"
        yield Finding("MPI", "problem", f"{mpirun}: {cause}", fix)


def examine_mpi4py() -> Finding:
    version = installed("mpi4py")
    if version is None or installed("lammps") is None:
        fix = f"For torchmlip.lammps.create(comm=...): {INSTALL_LAMMPS} mpi4py"
        return Finding("mpi4py", "absent", "it or LAMMPS's module is not installed", fix)
    shared = outcome_of(sys.executable, "-c", MPI4PY)
    if shared.succeeded:
        return Finding("mpi4py", "ok", f"{version}, shares {shared.last_line} with LAMMPS")
    fix = "Its wheel uses this environment's MPI: pip install --force-reinstall 'mpi4py>=4.1'"
    return Finding("mpi4py", "problem", shared.last_line, fix)


def examine_openmm() -> Iterator[Finding]:
    install = install_command("openmm")
    if installed("openmm") is None:
        yield Finding("OpenMM", "absent", "not installed", install)
        return
    usable = outcome_of(sys.executable, "-c", "import openmm; openmm.PythonForce")
    if usable.succeeded:
        yield Finding("OpenMM", "ok", f"{installed('openmm')}, with PythonForce")
    else:
        yield Finding("OpenMM", "problem", usable.last_line, install)
    version = installed("openmmtorch")
    if version is None:
        yield Finding("TorchForce", "absent", "openmm-torch is not installed; PythonForce is used")
    elif (force := outcome_of(sys.executable, "-c", "import torch, openmmtorch")).succeeded:
        yield Finding("TorchForce", "ok", f"openmm-torch {version}")
    else:
        fix = "It was built for another torch or OpenMM. Uninstall it, and PythonForce is used."
        yield Finding("TorchForce", "problem", force.last_line, fix)


def examine() -> Iterator[Finding]:
    version = f"{torchmlip.__version__}, Python {platform.python_version()}, {platform.machine()}"
    try:
        yield Finding("torchmlip", "ok", f"{version}, in {library_folder().parent}")
    except MLIPError as error:
        yield Finding("torchmlip", "problem", version, str(error))
        return
    yield from examine_torch()
    yield from examine_gpus()
    yield examine_threads()
    yield from examine_lammps()
    yield examine_mpi4py()
    yield from examine_openmm()
