"""Loading the compiled operators, and switching modules between them and their references."""

import torch
from torch import Tensor, nn

from torchmlip.errors import MLIPError
from torchmlip.installation import operators_for


def load_library() -> None:
    torch.ops.load_library(str(operators_for(torch.__version__)))
    try:
        instruction_set()
    except RuntimeError as error:  # TORCHMLIP_ISA names one that is not there
        raise MLIPError(str(error)) from None


def instruction_set() -> str:
    return torch.ops.torchmlip.instruction_set()


class Operator(nn.Module):
    """A module that calls a compiled operator where there is one, and else its reference."""

    # A constant: under a bare `if self.native:` the operator stays out of portable files.
    __constants__ = ("native",)

    def __init__(self) -> None:
        super().__init__()
        self.native = True


def use_references_(module: nn.Module) -> None:
    """Make every operator inside `module` run in plain torch."""
    for child in module.modules():
        if isinstance(child, Operator):
            child.native = False


def keep_constants(module: nn.Module, **tensors: Tensor) -> None:
    """Attach tensors that follow from a module's options, and so stay out of checkpoints."""
    for name, tensor in tensors.items():
        module.register_buffer(name, tensor, persistent=False)
