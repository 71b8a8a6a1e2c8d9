"""All that can be known of the CUDA back end without a GPU. test_gpu.py has the rest."""

import re
import sys

import numpy as np
import pytest
import torch
import torchmlip
from support import kernel_sets
from support.engines import assert_same_results
from support.models import evaluate, trained_model
from support.programs import REPOSITORY, run, succeeded
from support.structures import triclinic
from torchmlip.deployment import torchscript

OPERATORS = torch.ops.torchmlip
PRODUCTS = ["convolution", "polynomial"]


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_the_kernels_compile_without_spills(architecture):
    script = REPOSITORY / "benchmarks/cuda_registers.py"
    succeeded(run("nvcc", "--version"))
    table = succeeded(run(sys.executable, script, architecture)).stdout
    spills = re.findall(r"\d+ registers, (\d+) B spilled", table)
    assert spills == ["0"] * 32


@pytest.fixture(scope="module")
def emulation(tmp_path_factory):
    library = tmp_path_factory.mktemp("cuda") / "set.so"
    kernel_sets.load(kernel_sets.build("emulated_cuda.cpp", library))


@pytest.fixture
def use_kernels(emulation):
    before = OPERATORS.instruction_set()
    yield OPERATORS.use_instruction_set
    OPERATORS.use_instruction_set(before)


def statuses(module):
    like = torch.zeros(0, dtype=torch.float64)
    names = {child.name for child in module.modules() if hasattr(child, "name")}
    return {(name.split()[0], OPERATORS.kernel_status(name, like)) for name in names}


@pytest.mark.parametrize(
    ("case", "kernels"),
    [
        ("pace-no_booster", PRODUCTS),
        ("mace-foundation", PRODUCTS),
        ("ictp-sym+lt", PRODUCTS),
        ("leignn", ["message"]),
        ("gemnet-Q", ["triplets", "hops"]),
    ],
)
def test_a_model_file_checks_the_kernels_and_then_uses_them(
    use_kernels, model_file, case, kernels, capfd
):
    model = torchmlip.load(model_file(case), "cpu")
    expected = torchscript.predict(model.module, triclinic(), True, "cpu")
    del expected["extent"]  # the closest pair may be named from either end
    use_kernels("checked_cuda")
    found = torchscript.predict(model.module, triclinic(), True, "cpu")
    assert_same_results(found, expected)
    assert statuses(model.module) == {(kernel, 1) for kernel in kernels}
    assert "reference" not in capfd.readouterr().err


def test_a_faulty_kernel_is_named_and_its_reference_is_used(use_kernels, capfd):
    potential = trained_model("mace-late_envelope").potential()
    expected = evaluate(potential, triclinic())[1]
    use_kernels("faulty_cuda")
    found = evaluate(potential, triclinic())[1]
    assert re.search(
        "CUDA convolution .* differs from its plain-torch reference", capfd.readouterr().err
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)
    assert statuses(potential) == {("convolution", 0), ("polynomial", 1)}
