"""The stand-in catches a planted fault of each kind, and so do the product's own checks."""

import json
import signal
import sys

import pytest
import stand_in
from support.devices import needs_kernels
from support.engines import lammps_input, run_lammps
from support.programs import run, succeeded
from support.structures import triclinic

pytestmark = needs_kernels

# The kernel `probe` writes a number for each thread to the address that it is given.
BY_THE_DRIVER = """
import sys
from ctypes import *
from torchmlip.installation import library_folder

cuda, image = CDLL("libcuda.so.1"), (library_folder() / "kernels.fatbin").read_bytes()
def made(function, *arguments):
    handle = c_void_p()
    assert function(byref(handle), *arguments) == 0
    return handle
def allocated(device):
    cuda.cuCtxPushCurrent_v2(made(cuda.cuDevicePrimaryCtxRetain, device))
    return made(cuda.cuMemAlloc_v2, c_size_t(128))
cuda.cuInit(0)
on_other, on_device = allocated(1), allocated(0)
probe = made(cuda.cuModuleGetFunction, made(cuda.cuModuleLoadData, image), b"probe")
on_host = made(cuda.cuMemAllocHost_v2, c_size_t(128))
def launch(address=on_device.value, blocks=1, threads=32, shared=0, stream=None):
    call = (c_uint64 * 2)(address, 7)
    arguments = (c_void_p * 1)(addressof(call))
    return cuda.cuLaunchKernel(probe, blocks, 1, 1, threads, 1, 1, shared, stream, arguments, None)
def download():
    cuda.cuMemcpyDtoHAsync_v2(on_host, on_device, c_size_t(128), None)
def wait():
    return cuda.cuStreamSynchronize(None)
def third():
    return cast(on_host, POINTER(c_int))[3]
print(eval(sys.argv[1]))
"""
PREDICT = """
import sys, numpy, torchmlip
from support.structures import triclinic
model, atoms = torchmlip.load(sys.argv[1], sys.argv[2]), triclinic().repeat((2, 1, 1))
forces = [x.predict(atoms)["forces"] for x in (model, torchmlip.load(sys.argv[1], "cpu"))]
print(model.device, numpy.abs(forces[0] - forces[1]).max() < 1e-9)
"""
CASE = "mace-late_envelope"


def python(program, *arguments, with_torch=False, **variables):
    environment = stand_in.environment(with_torch, **variables)
    return run(sys.executable, "-c", program, *arguments, env=environment)


@pytest.mark.parametrize(
    ("expression", "printed"),
    [
        ("launch(), download(), wait(), third()", "(0, None, 0, 16)"),
        ("launch(), download(), third()", "(0, None, -1)"),
        ("launch(stream=made(cuda.cuStreamCreate, 1)), download(), wait(), third()", "0, -1)"),
    ],
    ids=["sound", "a missing wait", "another stream"],
)
def test_work_is_deferred_until_something_waits(expression, printed):
    assert printed in succeeded(python(BY_THE_DRIVER, expression)).stdout


@pytest.mark.parametrize(
    ("expression", "complaint"),
    [
        ("launch(addressof(create_string_buffer(128))) or wait()", "memory of the host"),
        ("launch(on_other.value) or wait()", "another GPU's memory"),
        ("launch(threads=33) or wait()", "beyond an allocation"),
        ("launch() or cuda.cuMemFree_v2(on_device) or wait()", "after it was freed"),
        ("launch(on_device.value + 2, threads=1) or wait()", "misaligned"),
        ("launch(blocks=2) or wait()", "a race between two blocks"),
        ("launch(blocks=0)", "that number of blocks"),
        ("launch(threads=256)", "that number of threads"),
        ("launch(shared=49 * 1024)", "that much shared memory"),
    ],
)
def test_what_a_gpu_would_not_bear_is_an_error(expression, complaint):
    process = succeeded(python(BY_THE_DRIVER, expression))
    assert process.stdout.strip() != "0"
    assert complaint in process.stderr


def test_device_memory_faults_on_the_host():
    assert python(BY_THE_DRIVER, "string_at(on_device.value, 4)").returncode == -signal.SIGSEGV


def test_torch_refuses_to_mix_devices():
    program = "import torch; torch.ones(2, device='cuda').dot(torch.ones(2))"
    assert "the GPU and the CPU meet" in python(program, with_torch=True).stderr


def test_without_a_fault_the_model_runs_on_the_gpu(model_file):
    assert succeeded(python(PREDICT, model_file(CASE), "auto")).stdout == "cuda True\n"


@pytest.mark.parametrize(
    "edit",
    [
        "rows_f64|bar.sync 0;|",
        "convolution_backward_f64|bar.warp.sync -1;|",
        "searched_edges|bar.sync 0;|",
        "polynomial_f64|mul.f64|add.f64",
    ],
    ids=["no barrier of the block", "none of the warp", "none in the search", "wrong arithmetic"],
)
def test_a_faulty_kernel_is_found_at_first_use(model_file, edit):
    """Only the shuffled order shows the first three."""
    process = succeeded(python(PREDICT, model_file(CASE), "auto", edit=edit))
    assert process.stdout == "cpu True\n"
    assert "GPU 0 is passed over. The" in process.stderr
    assert "differ from the CPU's" in python(PREDICT, model_file(CASE), "cuda", edit=edit).stderr


def test_a_missing_wait_for_the_halo_spoils_the_forces(model_file, tmp_path):
    script = lammps_input(triclinic(), model_file(CASE)) + "\nrun 0"
    succeeded(run_lammps(tmp_path, script, 2, stand_in.environment()))
    spoiled = run_lammps(tmp_path, script, 2, stand_in.environment(skip="cuEventSynchronize"))
    assert "a force is not finite" in spoiled.stdout


IN_TRAINING = """
import numpy
from support.models import evaluate, trained_model
from support.structures import triclinic
on_cpu, on_gpu = (trained_model("mace-late_envelope").potential().to(x) for x in ("cpu", "cuda"))
print(numpy.allclose(*(evaluate(x, triclinic())[1] for x in (on_cpu, on_gpu)), 0, 1e-10))
"""


def test_in_torch_a_faulty_kernel_is_named_and_its_reference_is_used():
    edit = "convolution_backward_f64_dual|mul.f64|add.f64"
    process = succeeded(python(IN_TRAINING, with_torch=True, edit=edit))
    assert process.stdout == "True\n"
    assert "CUDA convolution of" in process.stderr
    assert "CUDA polynomial" not in process.stderr


def test_the_doctor_names_the_faulty_kernels_and_the_model_that_uses_them():
    variables = stand_in.environment(edit="message_forward_f32|mul.f32|add.f32")
    process = run("mlip", "doctor", "--gpu", "--json", env=variables)
    report = json.loads(process.stdout)
    assert (process.returncode, report["healthy"]) == (1, False)
    failed = [x["name"] for x in report["trials"] if x["status"] == "problem"]
    assert failed == ["message_forward_f32", "a step of leignn"]
    assert {"a step of gemnet", "a step of mabnet"} < {x["name"] for x in report["trials"]}
