"""A plan as a model file stores it: its text, and one record of arrays.

That record has the safetensors layout, and holds the trained weights and the plan's constants. It
is also a tensor of the TorchScript module, since `torch.jit.load` reads nothing else. The module's
own weights are views of it, so the file holds each weight once.
"""

import io
import json
import zipfile
import zlib
from typing import Any

import numpy as np
import safetensors.numpy
import torch
from torch import Tensor, nn

from torchmlip import _engine
from torchmlip.deployment.metadata import StoredPlan
from torchmlip.deployment.trained import TrainedModel
from torchmlip.plan.formulas import WEIGHTS, Formula
from torchmlip.plan.steps import Plan


class PlanRunner(nn.Module):
    """Calls the engine from TorchScript.

    Args:
        settings: The plan's keys beside its steps and formulas.
    """

    def __init__(
        self, plan: Plan, settings: dict[str, Any], trained: TrainedModel, dtype: torch.dtype
    ) -> None:
        super().__init__()
        formulas, arrays = plan.needed(
            *(x for x in settings["model"].values() if isinstance(x, Formula))
        )
        arrays |= {WEIGHTS + k: x.detach().contiguous().numpy() for k, x in trained.weights.items()}
        arrays |= trained.other_arrays()
        arrays["padding"] = np.zeros(8 - sum(x.nbytes for x in arrays.values()) % 8, np.uint8)
        content = safetensors.numpy.save(arrays)
        head = {"version": _engine.PLAN_VERSION, "checksum": zlib.crc32(content), **settings}
        self.plan = as_lines(head, {"formulas": formulas, "steps": plan.steps})
        # Not a buffer, which a change of the module's dtype would convert.
        self.arrays = torch.frombuffer(bytearray(content), dtype=dtype).clone()

    def forward(
        self, species: Tensor, positions: Tensor, cell: Tensor, periodic: Tensor, with_strain: bool
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Energies, forces, strain gradients and extent. `species` index the file's elements."""
        positions, cell = positions.detach().double(), cell.detach().double()
        return torch.ops.torchmlip.run_plan(
            self.plan, self.arrays, species, positions, cell, periodic, with_strain
        )

    def stored(self) -> StoredPlan:
        return StoredPlan(self.plan, self.arrays.numpy().tobytes())

    def lend_weights_(self, module: nn.Module) -> None:
        """Make each of the module's weights that the arrays hold unchanged a view of them."""
        content, size = self.arrays.numpy().tobytes(), self.arrays.element_size()
        start = 8 + int.from_bytes(content[:8], "little")
        header = json.loads(content[8:start])
        for name, weight in module.state_dict(keep_vars=True).items():
            begin, end = (
                start + x for x in header.get(WEIGHTS + name, {}).get("data_offsets", (0, 0))
            )
            if weight.dtype == self.arrays.dtype and content[begin:end] == weight.numpy().tobytes():
                weight.data = self.arrays[begin // size : end // size].view(weight.shape)

    def pointer(self, archive: bytes) -> dict[str, Any]:
        """For the metadata, given the module as it is saved: torch numbers its tensors' records."""
        wanted = (self.arrays.nbytes, zlib.crc32(self.arrays.numpy().data))
        entries = zipfile.ZipFile(io.BytesIO(archive)).infolist()
        name = next(x.filename for x in entries if (x.file_size, x.CRC) == wanted)
        return {"arrays": name.partition("/")[2], "checksum": zlib.crc32(self.plan.encode())}


def as_lines(head: dict[str, Any], lists: dict[str, list[dict[str, Any]]]) -> str:
    """One JSON object, with a line for each item of the lists."""

    def text(value: Any) -> str:
        return json.dumps(value, default=str, ensure_ascii=False, allow_nan=False)

    parts = [f"{text(key)}: {text(value)}" for key, value in head.items()]
    parts += [f"{text(key)}: [\n" + ",\n".join(map(text, x)) + "\n]" for key, x in lists.items()]
    return "{\n" + ",\n".join(parts) + "\n}\n"
