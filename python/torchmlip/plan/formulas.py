"""Arrays that the engine derives from the trained weights when it loads a plan.

A file would otherwise hold tables for every pair of elements, and most weights twice.
cpp/engine/derivation.cpp evaluates these formulas in float64, for the elements in use.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any

import numpy as np
import torch
from torch import Tensor

ELEMENTS = 0  # in a shape: a size that depends on the elements in use
WEIGHTS = "weights/"  # begins the stored name of a trained weight


class Arrays:
    """A plan's constants and formulas. Equal ones are kept once.

    Args:
        weights: The model's own parameters and buffers, by name.
    """

    def __init__(self, weights: Mapping[str, Tensor]) -> None:
        self.weights = weights  # kept alive, or another tensor could take the id of one
        self.weight_names = {id(tensor): WEIGHTS + name for name, tensor in weights.items()}
        self.constants: dict[str, np.ndarray] = {}
        self.formulas: dict[str, dict[str, Any]] = {}
        self._names: dict[object, str] = {}

    def of(self, values: Tensor | Sequence[Any] | float) -> "Formula":
        """A trained weight, or else a new constant."""
        if isinstance(values, Tensor) and id(values) in self.weight_names:
            return Formula(self, self.weight_names[id(values)], tuple(values.shape))
        array = values.detach().numpy() if isinstance(values, Tensor) else np.array(values)
        if array.dtype.kind == "i":
            array = array.astype(np.int16 if np.abs(array).max() < 2**15 else np.int32)
        name = self._name_for("constant", (array.shape, array.dtype, array.tobytes()))
        self.constants[name] = array.copy(order="C")
        return Formula(self, name, array.shape)

    def by_element(self, values: Tensor) -> "Formula":
        return self.of(values).of_elements()

    def by_pair(self, values: Tensor) -> "Formula":
        return self.by_element(values).of_elements(1)

    def derived(self, kind: str, shape: Iterable[int], /, **fields: Any) -> "Formula":
        formula = {"type": kind, **fields}
        name = self._name_for(kind, json.dumps(formula, default=str))
        self.formulas[name] = formula
        return Formula(self, name, tuple(shape))

    def _name_for(self, kind: str, content: object) -> str:
        return self._names.setdefault(content, f"{kind} {len(self._names)}")


@dataclass(frozen=True)
class Formula:
    """The name and shape of an array. Subscripts are einsum's, and axes of size 1 broadcast."""

    arrays: Arrays
    name: str
    shape: tuple[int, ...]

    def __str__(self) -> str:
        return self.name

    @property
    def axes(self) -> str:
        return ascii_lowercase[: len(self.shape)]

    def contract(self, subscripts: str, other: "Formula | Tensor") -> "Formula":
        return self._paired("contract", subscripts, other)

    def add(self, subscripts: str, other: "Formula | Tensor") -> "Formula":
        return self._paired("add", subscripts, other)

    def permuted(self, before: str, after: str) -> "Formula":
        return self.contract(f"{before},->{after}", self.arrays.of(1.0))

    def __matmul__(self, other: "Formula") -> "Formula":
        """By one matrix, or by a stack of as many axes as this has."""
        stack = self.axes[:-2] if len(other.shape) > 2 else ""
        return self.contract(f"{self.axes[:-1]}y,{stack}yz->{self.axes[:-1]}z", other)

    def __mul__(self, other: "Formula | float") -> "Formula":
        """Number by number. `other` runs over the last axes."""
        if isinstance(other, Formula):
            return self.contract(self._elementwise(other), other)
        return self._derived("affine", self.shape, factor=other, offset=0.0)

    def __add__(self, other: "Formula | float") -> "Formula":
        if isinstance(other, Formula):
            return self.add(self._elementwise(other), other)
        return self._derived("affine", self.shape, factor=1.0, offset=other)

    def __pow__(self, exponent: float) -> "Formula":
        return self._derived("function", self.shape, function="power", exponent=exponent)

    def apply(self, function: str) -> "Formula":
        """`silu`, `sin` or `tanh`."""
        return self._derived("function", self.shape, function=function)

    def of_elements(self, axis: int = 0) -> "Formula":
        """The rows of the elements in use, along an axis over all trained elements."""
        return self._derived("elements", self._resized(axis, ELEMENTS), axis=axis)

    def take(self, axis: int, indices: Iterable[int]) -> "Formula":
        """The index −1 gives zeros."""
        axis, listed = axis % len(self.shape), list(indices)
        if listed == list(range(self.shape[axis])):
            return self
        shape = self._resized(axis, len(listed))
        return self._derived("take", shape, axis=axis, indices=self.arrays.of(listed))

    def padded(self, axis: int, before: int, size: int) -> "Formula":
        """With zeros in front, and then behind up to that size."""
        places = [*[-1] * before, *range(self.shape[axis])]
        return self.take(axis, places + [-1] * (size - len(places)))

    def joined(self, axis: int, other: "Formula") -> "Formula":
        axis %= len(self.shape)
        shape = self._resized(axis, self.shape[axis] + other.shape[axis])
        return self._derived("join", shape, axis=axis, other=other)

    def reshaped(self, *shape: int) -> "Formula":
        """An axis of ELEMENTS must keep its place."""
        return self._derived("reshape", shape, shape=shape)

    def merged(self) -> "Formula":
        """With its first two axes as one."""
        return self._derived("merge", (self.shape[0] * self.shape[1], *self.shape[2:]))

    def mixed_by(self, matrix: Tensor) -> "Formula":
        """A sparse matrix times the middle one of three axes."""
        rows, columns = matrix.nonzero().T
        entries = {"rows": rows, "columns": columns, "values": matrix[rows, columns]}
        arrays = {key: self.arrays.of(values) for key, values in entries.items()}
        shape = self._resized(1, len(matrix))
        return self._derived("sparse_product", shape, size=len(matrix), **arrays)

    def distinct(self) -> tuple["Formula", "Formula"]:
        """Its distinct values, and each entry's place among them."""
        values = self._derived("distinct", [ELEMENTS], places=False)
        return values, self._derived("distinct", self.shape, places=True)

    def splines(self) -> "Formula":
        """B-spline coefficients, from samples [tables, lengths of `sample_lengths`, ...]."""
        return self._derived("splines", self._resized(1, self.shape[1] + 3))

    def _derived(self, kind: str, sizes: Iterable[int], /, **fields: Any) -> "Formula":
        return self.arrays.derived(kind, sizes, input=self, **fields)

    def _resized(self, axis: int, size: int) -> tuple[int, ...]:
        return (*self.shape[:axis], size, *self.shape[axis + 1 :])

    def _elementwise(self, other: "Formula") -> str:
        return f"{self.axes},{self.axes[len(self.shape) - len(other.shape) :]}->{self.axes}"

    def _paired(self, kind: str, subscripts: str, other: "Formula | Tensor") -> "Formula":
        other = self.arrays.of(other) if isinstance(other, torch.Tensor) else other
        inputs, output = subscripts.split("->")
        sizes = dict.fromkeys(inputs, 1)
        for axis, size in zip(inputs.replace(",", ""), self.shape + other.shape, strict=True):
            sizes[axis] = size if sizes[axis] == 1 else sizes[axis]
        return self._derived(
            kind, map(sizes.__getitem__, output), subscripts=subscripts, other=other
        )
