"""The kernels' own tests again, on other builds of the kernels, under ASan and UBSan."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support.kernel_sets import SANITIZERS, build, sanitized_python
from support.programs import succeeded

ON_ANY_DEVICE = [
    "tests/ops/test_angles.py",
    "tests/ops/test_convolution.py",
    "tests/ops/test_message.py",
    "tests/ops/test_polynomial.py",
]
ON_A_CPU = [
    *ON_ANY_DEVICE,
    "tests/ops/test_activation.py",
    "tests/ops/test_linear.py",
    "tests/ops/test_fused.py",
]
# Source, flags, the name of the kernel set, and its tests.
BUILDS = {
    "this CPU": ("sanitized_cpu.cpp", ["-march=native"], "sanitized", ON_A_CPU),
    "64-byte vectors": (
        "sanitized_cpu.cpp",
        ["-march=native", "-DMLIP_WIDEST_VECTORS"],
        "sanitized",
        ON_A_CPU,
    ),
    "emulated CUDA": ("emulated_cuda.cpp", [], "emulated_cuda", ON_ANY_DEVICE),
}
if "avx512" in torch.ops.torchmlip.available_instruction_sets():  # the first two are the same
    del BUILDS["64-byte vectors"]


@pytest.fixture(scope="module")
def libraries(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kernels")

    def make(name):
        source, flags, _, _ = BUILDS[name]
        return build(source, folder / f"{name}.so", *SANITIZERS, *flags)

    with ThreadPoolExecutor(2) as pool:
        return dict(zip(BUILDS, pool.map(make, BUILDS), strict=True))


@pytest.mark.parametrize("name", BUILDS)
def test_the_kernels_pass_their_tests(libraries, name):
    *_, kernel_set, files = BUILDS[name]
    request = f"{libraries[name]}:{kernel_set}"
    options = ["-v", "-x", "-s", "-p", "no:cacheprovider"]
    process = sanitized_python("-m", "pytest", *options, *files, TORCHMLIP_TEST_KERNELS=request)
    assert f"test_equals_reference_to_second_order[{kernel_set}-" in succeeded(process).stdout


READ_BEYOND_THE_INPUT = """
import sys, numpy, torch, torchmlip.ops
from support import kernel_sets
kernel_sets.load(sys.argv[1])
torch.ops.torchmlip.use_instruction_set("sanitized")
short = numpy.ones(16 * 1000, "f4")
rows = torch.from_numpy(numpy.lib.stride_tricks.as_strided(short, (1001, 1, 16), (64, 64, 4)))
torch.ops.torchmlip.linear(rows, torch.ones(1, 1, 16, 16), torch.zeros(1001).long(), [1])
"""


def test_the_sanitizer_sees_a_read_beyond_an_array(libraries):
    process = sanitized_python(
        "-c", READ_BEYOND_THE_INPUT, libraries["this CPU"], PYTHONPATH="tests"
    )
    assert "heap-buffer-overflow" in process.stderr
