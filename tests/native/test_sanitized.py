"""The tests of the engine and the kernels again, on other builds of them, under ASan and UBSan."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
import stand_in
import torch
from support import kernel_sets
from support.devices import needs_kernels
from support.kernel_sets import SANITIZERS, build, sanitized_python
from support.programs import succeeded
from torchmlip.installation import library_folder

OF_THE_KERNELS = [
    f"tests/ops/test_{name}.py"
    for name in (
        "activation",
        "angles",
        "attention",
        "convolution",
        "linear",
        "matrix_product",
        "message",
        "polynomial",
    )
]
OF_THE_ENGINE = [
    "tests/ops/test_neighbors.py",
    "tests/plan/test_lists.py",
    "tests/plan/test_loading.py",
    "tests/plan/test_steps.py",
    "tests/release/test_stored_formats.py::test_the_model_file_runs_in_python",
]
# Source, flags, the name of the kernel set, and its tests.
BUILDS = {
    "64-byte vectors": (
        "sanitized_cpu.cpp",
        ["-march=native", "-DMLIP_WIDEST_VECTORS"],
        "sanitized",
        [*OF_THE_KERNELS, "tests/plan/test_steps.py::test_equals_reference"],
    ),
}
if "avx512" in torch.ops.torchmlip.available_instruction_sets():  # the engine's build has those
    del BUILDS["64-byte vectors"]
OPTIONS = ["-m", "pytest", "-v", "-x", "-s", "-p", "no:cacheprovider"]
# These repeat one call or one cell hundreds of times, which takes a sanitizer many minutes.
OPTIONS += ["-k", "not finite_differences and not very_large"]


@pytest.fixture(scope="module")
def libraries(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sanitized")
    with ThreadPoolExecutor(2) as pool:
        sets = {
            name: pool.submit(build, source, folder / f"{name}.so", *SANITIZERS, *flags)
            for name, (source, flags, *_) in BUILDS.items()
        }
        objects = pool.map(
            lambda x: kernel_sets.compile_sanitized(x, folder), kernel_sets.engine_sources()
        )
        engine = kernel_sets.link_engine(list(objects), folder)
        return {"engine": engine} | {name: job.result() for name, job in sets.items()}


def test_the_whole_engine_passes_its_tests(libraries):
    process = sanitized_python(
        *OPTIONS, *OF_THE_KERNELS, *OF_THE_ENGINE, engine=libraries["engine"]
    )
    assert "test_equals_reference[baseline-pace-float32] PASSED" in succeeded(process).stdout


@pytest.mark.parametrize("name", BUILDS)
def test_other_kernels_pass_their_tests(libraries, name):
    *_, kernel_set, files = BUILDS[name]
    request = f"{libraries[name]}:{kernel_set}"
    process = sanitized_python(*OPTIONS, *files, TORCHMLIP_TEST_KERNELS=request)
    assert f"test_equals_reference_to_second_order[{kernel_set}-" in succeeded(process).stdout


READ_BEYOND_THE_INPUT = """
import numpy, torch, torchmlip.ops
short = numpy.ones(16 * 1000, "f4")
rows = torch.from_numpy(numpy.lib.stride_tricks.as_strided(short, (1001, 1, 16), (64, 64, 4)))
torch.ops.torchmlip.linear(rows, torch.ones(1, 1, 16, 16), torch.zeros(1001).long(), [1])
"""


@needs_kernels
def test_the_host_code_for_a_gpu_passes_its_tests(libraries):
    shutil.copy(library_folder() / "kernels.fatbin", libraries["engine"].parent)
    tests = ["tests/gpu/test_engine.py", "-k", "leignn or kernel"]
    variables = stand_in.environment()
    process = sanitized_python(*OPTIONS, *tests, engine=libraries["engine"], **variables)
    assert "test_every_kernel_equals_the_cpus PASSED" in succeeded(process).stdout


def test_the_sanitizer_sees_a_read_beyond_an_array(libraries):
    process = sanitized_python("-c", READ_BEYOND_THE_INPUT, engine=libraries["engine"])
    assert "heap-buffer-overflow" in process.stderr
