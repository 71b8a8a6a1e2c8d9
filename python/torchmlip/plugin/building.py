"""Compiling the pair style's sources, which the package carries, against the installed engine."""

import json
import logging
import os
import shlex
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

from torchmlip import _engine
from torchmlip.errors import MLIPError
from torchmlip.files import replacing
from torchmlip.installation import library_folder, operator_libraries
from torchmlip.plugin.headers import lammps_headers, mpi_headers
from torchmlip.plugin.program import Program
from torchmlip.plugin.trial import try_plugin
from torchmlip.programs import outcome_of

logger = logging.getLogger(__name__)

PLUGIN = "torchmlipplugin.so"
COMPILE_SECONDS = 1800


def compiler() -> list[str]:
    words = shlex.split(os.environ.get("CXX", "")) or ["c++"]
    if shutil.which(words[0]) is None:
        raise MLIPError(f"There is no C++ compiler {words[0]}. Install one, or name it in CXX.")
    return words


def flags_for(program: Program, sources: Path, headers: list[Path]) -> list[str]:
    """As for the target torchmlipplugin in CMakeLists.txt."""
    macros = [f"LAMMPS_{program.sizes.upper()}", f"MLIP_LAMMPS_VERSION={program.version.number}"]
    macros += ["NDEBUG", "MPICH_SKIP_MPICXX", "OMPI_SKIP_MPICXX"]
    torch_folder = json.dumps(str(Path(torch.__file__).parent), ensure_ascii=False)
    macros.append(f"MLIP_TORCH_DIR={torch_folder}")
    # Where the compiler lacks <format>, LAMMPS's headers would silently take another library.
    standard = ["-std=c++20", "-include", "format"] if program.uses_std_format else ["-std=c++17"]
    flags = [*standard, "-O2", "-fPIC", "-fvisibility=hidden", f"-fmacro-prefix-map={sources}/="]
    flags += [f"-I{sources / 'cpp'}", *(f"-isystem{folder}" for folder in headers)]
    return flags + [f"-D{macro}" for macro in macros]


def run_compiler(program: Program, *arguments: object) -> None:
    outcome = outcome_of(*compiler(), *map(str, arguments), seconds=COMPILE_SECONDS)
    if not outcome.succeeded:
        errors = [line for line in outcome.text.splitlines() if "error" in line]
        raise MLIPError(
            f"The plugin does not compile: {errors[0] if errors else outcome.last_line}\n"
            + program.advice
        )


def compile_plugin(program: Program, headers: list[Path], sources: Path, folder: Path) -> None:
    """`folder` has the engine, and gets the plugin."""
    flags = flags_for(program, sources, headers)
    files = sorted(sources.rglob("*.cpp"))
    objects = [folder.parent / f"{file.stem}.o" for file in files]
    with ThreadPoolExecutor(_engine.usable_cores()) as pool:
        list(pool.map(lambda x, o: run_compiler(program, *flags, "-c", x, "-o", o), files, objects))
    linking = [f"-L{folder}", "-ltorchmlip_engine", "-ldl", "-Wl,-rpath,$ORIGIN"]
    run_compiler(program, "-shared", *objects, *linking, "-o", folder / PLUGIN)


def build_plugin(program: Program, output: Path, headers: Path | None, mpi: Path | None) -> None:
    """`output` gets a copy of our libraries too, so that an upgrade cannot part them from it."""
    if output.exists() and not output.is_dir():
        raise MLIPError(f"{output} is a file. Name a folder for the plugin.")
    if os.pathsep in str(output.absolute()):
        raise MLIPError(f"LAMMPS cannot load plugins from {output}. Use a path without a colon.")
    sources, name = library_folder().parent / "plugin_source", shlex.join(compiler())
    with tempfile.TemporaryDirectory() as temporary:
        scratch, built = Path(temporary), Path(temporary, "plugin")
        is_serial = program.mpi == "no MPI"
        of_mpi = sources / "pair_style/serial" if is_serial else mpi_headers(program, mpi)
        of_lammps = lammps_headers(program, headers, scratch)
        places = [x for x in (of_lammps, of_mpi) if not {scratch, sources} & {*x.parents}]
        logger.info(f"Compiling with {name}" + "".join(f"\n  headers: {x}" for x in places))
        shutil.copytree(library_folder(), built, ignore=shutil.ignore_patterns(PLUGIN))
        # A serial LAMMPS may bring an mpi.h, and the folder of a real one may hold any atom.h.
        in_order = [of_mpi, of_lammps] if is_serial else [of_lammps, of_mpi]
        compile_plugin(program, in_order, sources, built)
        logger.info("Trying a model in this LAMMPS")
        try_plugin(program, built, scratch)
        for file in built.iterdir():
            with replacing(output / file.name) as copy:  # a running job keeps the old one
                shutil.copy(file, copy)
        for file in operator_libraries(output).values():
            if not (built / file.name).exists():  # it is for an earlier engine
                file.unlink()
