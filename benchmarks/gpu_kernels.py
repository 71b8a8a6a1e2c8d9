"""What each CUDA kernel needs of an A100, and a roofline. The times are a model, not measurements.

Usage: python gpu_kernels.py [--all]

Registers and the size of the code come from the SASS for sm_80. Operations and bytes are counted
while the stand-in runs the PTX: in one step of PACE `small` on silicon, and with `--all` also in
the trials of `mlip doctor --gpu`, which have every kernel.
"""

import collections
import json
import re
import sys
import tempfile
from pathlib import Path

from gpu_step import stand_in, untrained_model
from torchmlip.installation import library_folder
from workloads import HERE, output_of

# An A100 of 40 GB. Each second, each of its multiprocessors issues 4 warp instructions in a clock,
# and its cache serves one wavefront.
CLOCKS = 108 * 1.41e9
PEAKS = {"arithmetic": 19.5e12, "memory": 1555e9, "cache": CLOCKS, "issue": 4 * CLOCKS}
REGISTERS, SHARED_BYTES, RESERVED_BYTES, MOST_WARPS, MOST_BLOCKS = 65536, 164 * 1024, 1024, 64, 32
ATOMS = 216
ONE_STEP = """
import json, sys, stand_in, torchmlip
sys.path.insert(0, sys.argv[2])
from workloads import silicon
model = torchmlip.load(sys.argv[1], "cuda")
model.predict(silicon((2, 2, 2)))  # so that the search has its slots
stand_in.report()
model.predict(silicon())
print(json.dumps(stand_in.report()))
"""
TRIALS = """
import json, stand_in
from torchmlip import _engine
_engine.try_kernels(0)
print(json.dumps(stand_in.report()))
"""


def dump(*options: str) -> str:
    tool = stand_in.installed_file("nvidia-cuda-cuobjdump", "bin/cuobjdump")
    fatbin = library_folder() / "kernels.fatbin"
    return output_of(tool, *options, "-arch", "sm_80", fatbin, NVDISASM_PATH=str(tool.parent))


def compiled_kernels() -> dict[str, dict[str, int]]:
    found = re.findall(r"Function (\w+):\s+REG:(\d+) STACK:(\d+)", dump("--dump-resource-usage"))
    kernels = {name: {"registers": int(a), "stack": int(b)} for name, a, b in found}
    for text in dump("--dump-sass").split("Function : ")[1:]:
        opcodes = re.findall(r"/\*[0-9a-f]{4,}\*/\s+(?:@!?U?P\d )?([A-Z0-9]+)", text)
        kernels[text.split()[0]]["instructions"] = len(opcodes) - opcodes.count("NOP")
    return kernels


def occupancy(registers: int, threads: int, shared_bytes: int) -> float:
    """A warp's registers come in units of 256, from one of four banks."""
    warps = -(-threads // 32)
    by_registers = REGISTERS // 4 // (-(-registers // 8) * 256) * 4 // warps
    by_memory = SHARED_BYTES // (shared_bytes + RESERVED_BYTES)
    return min(by_registers, by_memory, MOST_BLOCKS, MOST_WARPS // warps) * warps / MOST_WARPS


def counts_of(program: str, *arguments: object) -> dict[str, collections.Counter[str]]:
    text = output_of(sys.executable, "-c", program, *arguments, **stand_in.environment(profile=1))
    by_kernel: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for key, value in json.loads(text.splitlines()[-1]).items():
        figure, _, kernel = key.partition(" ")
        by_kernel[kernel][figure] = value
    return {kernel: counts for kernel, counts in by_kernel.items() if counts["instructions"]}


def seconds_by_limit(counts: collections.Counter[str]) -> dict[str, float]:
    """Each byte that a launch touches is taken to cross the memory bus once."""
    demands = {
        "arithmetic": counts["single_operations"] + 2 * counts["double_operations"],
        "memory": counts["touched_bytes"],
        "cache": counts["wavefronts"],
        "issue": counts["instructions"],
    }
    return {limit: demand / PEAKS[limit] for limit, demand in demands.items()}


def print_table(counted: dict[str, collections.Counter[str]], atoms: int | None) -> None:
    kernels, total = compiled_kernels(), 0.0
    columns = ["Kernel", "Registers", "Stack, B", "SASS", "Shared, kB", "Occupancy", "Lanes busy"]
    columns += ["Sectors used", "FLOP/B", "Limit"] + ["kFLOP", "kB", "ns"] * bool(atoms)
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for name, counts in sorted(counted.items()):
        own, limits = kernels[name], seconds_by_limit(counts)
        operations = counts["single_operations"] + counts["double_operations"]
        cells = [
            f"`{name}`",
            *(own[key] for key in ("registers", "stack", "instructions")),
            f"{counts['shared_bytes'] / 1e3:.0f}",
            f"{occupancy(own['registers'], counts['threads'], counts['shared_bytes']):.0%}",
            f"{counts['lane_instructions'] / counts['instructions'] / 32:.0%}",
            f"{counts['requested_bytes'] / counts['sector_bytes']:.0%}",
            f"{operations / counts['touched_bytes']:.1f}",
            max(limits, key=limits.__getitem__),
        ]
        if atoms:
            total += (seconds := max(limits.values()) / atoms)
            cells += [f"{x / atoms / 1e3:.1f}" for x in (operations, counts["touched_bytes"])]
            cells.append(f"{1e9 * seconds:.1f}")
        print(f"| {' | '.join(map(str, cells))} |")
    if atoms:
        print(
            f"\nThe last three are for each atom. In all, the model gives {1e9 * total:.0f} ns.\n"
        )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print_table(counts_of(ONE_STEP, untrained_model(Path(folder), "PACE"), HERE), ATOMS)
    if "--all" in sys.argv:
        print_table(counts_of(TRIALS), None)


if __name__ == "__main__":
    main()
