"""A program written against a release works in every later one.

public_names.txt lists what is promised. Add lines to it; never change or remove one.
"""

import dataclasses
import importlib
import inspect
from pathlib import Path

import pytest
import typer
from torchmlip.cli import deploy, mlip
from torchmlip.deployment.model import Model
from torchmlip.learning.settings import LearnSettings
from torchmlip.models.registry import ARCHITECTURES
from torchmlip.nn.module import Module
from torchmlip.schema import choices_of
from torchmlip.training.run import TrainingResult
from torchmlip.training.settings import DataConfig, TrainingConfig

MODULES = ("torchmlip", "torchmlip.ase", "torchmlip.lammps", "torchmlip.nn", "torchmlip.openmm")


def arguments_of(name, function):
    for place, argument in enumerate(inspect.signature(function).parameters.values(), 1):
        default = "" if argument.default is argument.empty else f"={argument.default!r}"
        is_named = argument.kind in (argument.KEYWORD_ONLY, argument.VAR_KEYWORD)
        where = "by keyword" if is_named else f"argument {place}"
        yield f"{name}: {argument.name}{default}, {where}"


def python_names():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield f"{module.__name__}.{name}"
            if name not in ("MLIPError", "__version__"):
                yield from arguments_of(f"{module.__name__}.{name}", getattr(module, name))
    yield from arguments_of("torchmlip.load(...).predict", Model.predict)
    for method in ("forward", "hessian"):
        yield from arguments_of(f"torchmlip.nn.build(...).{method}", getattr(Module, method))
    members = ((k, x) for k, x in vars(Module).items() if not k.startswith("_"))
    yield from (f"torchmlip.nn.build(...).{k}" for k, x in members if isinstance(x, property))
    yield from (f"torchmlip.train(...).{x.name}" for x in dataclasses.fields(TrainingResult))


def flags():
    for program, app in (("mlip", mlip.app), ("mlip-deploy", deploy.app)):
        for name, command in typer.main.get_command(app).commands.items():
            options = sorted(x for option in command.params for x in option.opts if x[0] == "-")
            yield from (f"{program} {name} {option}".strip() for option in ["", *options])


def configuration_keys():
    sections = {"data.": DataConfig, "training.": TrainingConfig, "learn.": LearnSettings}
    sections |= {f"{name}: model.": x.options for name, x in ARCHITECTURES.items()}
    sections.pop("contract: model.", None)
    for start, schema in sections.items():
        for key, field in zip(schema.key_names(), schema.model_fields.values(), strict=True):
            yield start + key
            yield from (f"{start}{key}={choice}" for choice in choices_of(field.annotation))
        yield from (start + alias for alias in getattr(schema, "aliases", ()))


def test_the_public_names_are_those_listed():
    pytest.importorskip("openmm")
    listed = set(Path(__file__).with_name("public_names.txt").read_text().splitlines())
    found = {*python_names(), *flags(), *configuration_keys()}
    assert not listed - found, "these were promised"
    assert not found - listed, "list these, if they are meant to be promised"
