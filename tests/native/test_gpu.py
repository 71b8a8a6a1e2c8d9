"""The CUDA kernels on a real GPU."""

import numpy as np
import pytest
import torch
import torchmlip
from support.engines import assert_same_results
from support.models import CASES, trained_model
from support.structures import corner, thin, triclinic
from torchmlip.deployment.trained import read_trained

pytestmark = [
    pytest.mark.filterwarnings("error:.*reference"),
    pytest.mark.skipif(not torch.cuda.is_available(), reason="torch finds no GPU"),
    pytest.mark.skipif(
        torch.cuda.is_available() and not torch.ops.torchmlip.has_cuda_kernels(),
        reason="torchmlip was built without CUDA",
    ),
]


def ran_on_kernels(modules, dtype=torch.float64):
    """A kernel is warned of once, but its status stays: 1 for it, 0 for its reference."""
    like = torch.zeros(1, dtype=dtype, device="cuda")
    names = {module.name for module in modules if hasattr(module, "name")}
    assert 0 not in [torch.ops.torchmlip.kernel_status(name, like) for name in names]
    return any(torch.ops.torchmlip.kernel_status(name, like) == 1 for name in names)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-11)])
@pytest.mark.parametrize("channels", [16, 48, 128])
@pytest.mark.parametrize("case", ["mace-foundation", "leignn", "gemnet-Q"])
def test_each_kernel_equals_its_reference_to_second_order(case, dtype, tolerance, channels):
    potential = trained_model(case).potential().to("cuda", dtype)
    modules = [
        module for module in potential.modules() if hasattr(module, "deviation_from_reference")
    ]
    assert modules
    with torch.cuda.stream(torch.cuda.Stream()):
        for module in modules:
            width = getattr(module, "source_width", 0) or getattr(module, "input_width", 1)
            like = torch.zeros(1, width, channels, dtype=dtype, device="cuda")
            assert module.deviation_from_reference(like) < tolerance


@pytest.mark.parametrize("case", CASES)
def test_a_model_file_gives_the_numbers_of_the_cpu(model_file, case):
    gpu, cpu = (torchmlip.load(model_file(case), device) for device in ("cuda", "cpu"))
    for atoms in (triclinic().repeat(6), thin(), corner()):
        assert_same_results(gpu.predict(atoms), cpu.predict(atoms))
    has_kernels = any(hasattr(module, "name") for module in gpu.module.modules())
    assert ran_on_kernels(gpu.module.modules()) == has_kernels


def test_training_gives_the_errors_of_the_cpu(tiny_config, tmp_path):
    def errors(device):
        training = {"epochs": 2, "dtype": "float64", "optimizer": "adam", "device": device}
        config = {**tiny_config, "training": training, "output": tmp_path / device}
        return list(torchmlip.train(config).metrics["valid"].values())

    np.testing.assert_allclose(errors("cuda"), errors("cpu"), rtol=1e-5)
    assert ran_on_kernels(read_trained(tmp_path / "cuda")[0].potential().modules())
