"""An ASE calculator from its name on the command line: a model file, or `module:callable`."""

import importlib
import re
import sys
from pathlib import Path
from typing import Any

from ase.calculators.calculator import BaseCalculator

from torchmlip.ase import MLIPCalculator
from torchmlip.errors import MLIPError, cause_of


def is_model_file(name: str) -> bool:
    return Path(name).exists() or not re.fullmatch(r"[\w.]+:\w+", name)


def call_named(name: str, kind: str, other_forms: str = "") -> Any:
    """What `module:callable` returns."""
    module, _, attribute = name.partition(":")
    if str(Path.cwd()) not in sys.path:  # for a user's own module
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module), attribute)()
    except Exception as error:  # of the user's code, so of any kind
        raise MLIPError(
            f"Cannot make the {kind} {name}: {cause_of(error)}. Name {other_forms}"
            "module:callable, where the callable takes no argument."
        ) from None


def make_calculator(name: str, device: str = "auto") -> BaseCalculator:
    if is_model_file(name):
        return MLIPCalculator(name, device)
    calculator = call_named(name, "calculator", "a model file, or ")
    if not hasattr(calculator, "get_potential_energy"):
        raise MLIPError(f"{name} returned a {type(calculator).__name__}, not an ASE calculator.")
    return calculator
