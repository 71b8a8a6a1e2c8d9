"""The engine on machines unlike this one: with many cores, and where it may not write code."""

import json
import sys

import pytest
from support.programs import run, succeeded

CORES = 32
EVALUATE = """
import json, sys, torchmlip
from ase.build import bulk
from torchmlip import _engine

cell = bulk("C", a=4.6, cubic=True)
cell.rattle(0.1, seed=0)
model = torchmlip.load(sys.argv[1], "cpu")
copies = int(sys.argv[2]), 3, 3
small, large = model.predict(cell), model.predict(cell.repeat(copies))
errors = [large["forces"].reshape(-1, 8, 3) - small["forces"], large["stress"] - small["stress"]]
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
found = {"error": max(abs(x).max() for x in errors), "kilobytes": int(peak.split()[1])}
print(json.dumps(found | {"cores": _engine.usable_cores()}))
"""
FORBID_NEW_CODE = """
import ctypes, sys
SET_MDWE, REFUSE_EXEC_GAIN = 65, 1
if ctypes.CDLL(None).prctl(SET_MDWE, REFUSE_EXEC_GAIN, 0, 0, 0) != 0:
    sys.exit(77)
"""


def test_threads_add_little_memory_however_many_they_are(model_file, tmp_path):
    """A copy of the gradients for each thread would take several times the whole run's memory."""
    source, library = tmp_path / "cores.c", tmp_path / "cores.so"
    source.write_text(f"int omp_get_num_procs(void) {{ return {CORES}; }}")
    succeeded(run("gcc", "-shared", "-fPIC", source, "-o", library))

    def evaluated(threads, length):
        variables = {"OMP_NUM_THREADS": str(threads), "OMP_WAIT_POLICY": "passive"}
        command = [sys.executable, "-c", EVALUATE, model_file(), length]
        process = run(*command, env=variables | {"LD_PRELOAD": str(library)})
        found = json.loads(succeeded(process).stdout)
        if found["cores"] < CORES:
            pytest.skip("a control group limits the cores")
        assert found["error"] < 1e-9
        return found["kilobytes"]

    one, many = (evaluated(threads, 256) - evaluated(threads, 128) for threads in (1, CORES))
    assert many < 1.3 * one


def test_a_process_that_may_not_write_code_gets_the_same_results(model_file):
    process = run(sys.executable, "-c", FORBID_NEW_CODE + EVALUATE, model_file(), 1)
    if process.returncode == 77:
        pytest.skip("Linux can forbid that only from version 6.3 on")
    assert json.loads(succeeded(process).stdout)["error"] < 1e-9
    assert "slower" in process.stderr
