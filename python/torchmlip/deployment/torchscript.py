"""The only Python module that compiles, saves, loads or calls TorchScript.

PyTorch has deprecated TorchScript and says so at each use. That is our concern and not our users'.
"""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from ase import Atoms
from torch import Tensor, nn

import torchmlip.ops  # noqa: F401 (a file can be loaded only once its operators exist)


@contextmanager
def without_deprecation_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"(?s).*(torch\.jit|TorchScript)")
        yield


def compile_module(module: nn.Module) -> torch.jit.ScriptModule:
    with without_deprecation_warnings():
        return torch.jit.script(module)


def to_bytes(module: torch.jit.ScriptModule, extra_files: dict[str, bytes] | None = None) -> bytes:
    buffer = io.BytesIO()
    with without_deprecation_warnings():
        torch.jit.save(module, buffer, _extra_files=extra_files or {})
    return buffer.getvalue()


def from_bytes(content: bytes, device: str = "cpu") -> torch.jit.ScriptModule:
    with without_deprecation_warnings(), torch.inference_mode(False):
        return torch.jit.load(io.BytesIO(content), map_location=device)


def custom_operators(module: torch.jit.ScriptModule) -> list[str]:
    return sorted(name for name in torch.jit.export_opnames(module) if "torchmlip::" in name)


def survives_optimising(module: torch.jit.ScriptModule) -> bool:
    """TorchForce optimises a module, and then drops the gradient of a chunk that is not used."""
    return not any(name.startswith("aten::chunk") for name in torch.jit.export_opnames(module))


def call(module: nn.Module, *arguments: Any) -> Any:
    # The optimising executor specialises on shapes, and the edge count changes at every step.
    with torch.jit.optimized_execution(False):
        return module(*arguments)


def structure_tensors(atoms: Atoms, device: str = "cpu") -> list[Tensor]:
    """The first arguments of a model file's `forward`."""
    arrays = (atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc)
    return [torch.tensor(np.ascontiguousarray(array), device=device) for array in arrays]


def predict(module: nn.Module, atoms: Atoms, with_strain: bool, device: str) -> dict[str, Any]:
    """A model file's `forward`, as arrays. Its failures are all RuntimeError."""
    with torch.inference_mode(False):  # which would forbid the gradients that the forces are
        try:
            returned = call(module, *structure_tensors(atoms, device), with_strain)
        except torch.jit.Error as error:
            raise RuntimeError(str(error)) from None
    return {name: tensor.cpu().numpy() for name, tensor in returned.items()}
