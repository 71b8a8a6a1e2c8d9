"""Loading our torch operators whenever the program uses torch, without importing torch for that.

`import torchmlip.openmm`, before `TorchForce("file.pt")` or `torch.jit.load`, is the documented way
to make the operators known. Yet a program that only runs the engine must not wait for torch.
"""

import importlib
import logging
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from torchmlip.errors import MLIPError

logger = logging.getLogger(__name__)


def load_operators() -> None:
    """Another torch than ours must not break a program that uses it for other things."""
    try:
        importlib.import_module("torchmlip.ops")
    except (MLIPError, ImportError) as error:
        logger.warning(f"Model files will not open in torch. {error}")


class OperatorHook:
    """A finder that lets the others find torch, and loads the operators once that has run."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in ("torch", "openmmtorch"):
            return None
        others = (finder for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is None:
            return None
        if name == "openmmtorch":  # it finds torch's libraries only once they are loaded
            load_operators()
            return spec
        loader: Any = spec.loader
        run = loader.exec_module

        def run_and_load(module: ModuleType) -> None:
            run(module)
            load_operators()

        loader.exec_module = run_and_load
        return spec


def load_operators_with_torch() -> None:
    if sys.modules.get("torch") or sys.modules.get("openmmtorch"):
        load_operators()
    else:
        sys.meta_path.insert(0, OperatorHook())
