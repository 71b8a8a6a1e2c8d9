import sys

from support.programs import run, succeeded

SHOW = "from torchmlip.ops.library import instruction_set; print(instruction_set())"


def test_the_environment_chooses_the_instruction_set():
    process = run(sys.executable, "-c", SHOW, env={"TORCHMLIP_ISA": "baseline"})
    assert succeeded(process).stdout == "baseline\n"


def test_an_unknown_instruction_set_is_refused():
    process = run("mlip", "train", env={"TORCHMLIP_ISA": "sse9"})
    assert process.stderr.startswith("Error: The instruction set 'sse9' is not available")


def test_another_torch_is_refused_with_both_versions():
    process = run(sys.executable, "-c", f"import torch; torch.__version__ = '2.1.0'; {SHOW}")
    assert "need torch 2." in process.stderr
    assert "and not 2.1.0. Run: pip install 'torch==2." in process.stderr
