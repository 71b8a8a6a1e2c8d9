"""Imports point one way, as docs/architecture.md says."""

import ast
import graphlib
import re

from support.programs import REPOSITORY

PACKAGE = REPOSITORY / "python/torchmlip"
PYTHON_LAYERS = """errors files pages schema programs installation machine ops plan layers models
data deployment fitness training nn lammps ase openmm openmm_ml plugin calculators properties
comparison learning cli __main__"""
CPP_LAYERS = "kernels engine ops runtime"


def imports_by_module():
    """Also those in functions or for type checking. The package's own lazy names are left out."""
    found = {}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        name = ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")
        found[name] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                found[name] |= {node.module, *(f"{node.module}.{x.name}" for x in node.names)}
    return {
        name: {other for other in found if f"torchmlip.{other}" in imported}
        for name, imported in found.items()
    }


def test_python_imports_point_one_way():
    imports, place = imports_by_module(), PYTHON_LAYERS.split().index
    assert "ops.graph" in imports["models.contract"]
    graphlib.TopologicalSorter(imports).prepare()  # which refuses a cycle
    pairs = [(name, other) for name, others in imports.items() for other in others]
    assert [(a, b) for a, b in pairs if place(a.split(".")[0]) < place(b.split(".")[0])] == []


def test_no_architecture_imports_another():
    folders = {path.parent.name for path in PACKAGE.glob("models/*/network.py")}
    for name, others in imports_by_module().items():
        used = {other.split(".")[1] for other in others if other.startswith("models.")} & folders
        if name.startswith("models.") and name != "models.registry":
            assert used <= {name.split(".")[1]}, name


def test_cpp_includes_point_one_way():
    layers = CPP_LAYERS.split()
    for place, layer in enumerate(layers):
        text = "".join(path.read_text() for path in (REPOSITORY / "cpp" / layer).rglob("*.*"))
        assert layer in (included := set(re.findall(r'#include "(\w+)/', text)))
        assert included <= set(layers[: place + 1])
