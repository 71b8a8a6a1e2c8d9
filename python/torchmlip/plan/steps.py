"""The list of steps. Each names the buffers that it reads and writes, and the arrays it takes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchmlip.ops.channels import BLOCK
from torchmlip.plan.formulas import Arrays, Formula


def padded(channels: int) -> int:
    """The engine gives each component of a buffer this many numbers."""
    return channels + -channels % BLOCK


class Term(NamedTuple):
    """One input of a linear step. Its block b has components[b] × counts[b] rows of channels."""

    input: str
    matrices: Formula  # [elements or 1, Σ counts, channels, output channels]
    counts: Sequence[int] | None = None  # by default one for each matrix
    components: Sequence[int] | None = None  # by default those of the degrees 0, 1, ...
    first: int = 0  # the first of the input's numbers that it reads
    output_first: int = 0

    def fields(self) -> dict[str, Any]:
        counts = list(self.counts or [1] * self.matrices.shape[1])
        components = list(self.components or range(1, 2 * len(counts), 2))
        given = {key: value for key, value in self._asdict().items() if value != 0}
        return {**given, "counts": counts, "components": components}


class Plan(Arrays):
    """Layers add their steps to this. cpp/engine/steps says what each type computes."""

    def __init__(self, weights: Mapping[str, Tensor], energy_scale: float) -> None:
        super().__init__(weights)
        self.energy_scale = energy_scale  # eV for one unit of the network's output
        self.steps: list[dict[str, Any]] = []

    def add(self, kind: str, **fields: Any) -> None:
        """A step without an output. Fields that are None are left out."""
        given = {key: value for key, value in fields.items() if value is not None}
        self.steps.append({"type": kind, **given})

    def step(self, kind: str, output: str, **fields: Any) -> str:
        """Returns the name of its output: that word, and the step's number."""
        output = f"{output} {len(self.steps)}"
        self.add(kind, output=output, **fields)
        return output

    def linear(self, output: str, terms: Sequence[Term], bias: Formula | None = None) -> str:
        """`bias` is [elements or 1, output channels], on the first component."""
        return self.step("linear", output, terms=[term.fields() for term in terms], bias=bias)

    def sum(self, output: str, width: int, *parts: str | tuple[str, float, int]) -> str:
        """A part is a buffer, or a buffer with a factor and the first number to take."""
        full = [(part, 1.0, 0) if isinstance(part, str) else part for part in parts]
        terms = [{"input": name, "factor": factor, "first": first} for name, factor, first in full]
        return self.step("sum", output, width=width, terms=terms)

    def activation(self, input: str, function: str, gain: float = 1.0, shift: float = 0.0) -> str:
        fields = {"input": input, "function": function, "gain": gain, "shift": shift}
        return self.step("activation", function, **fields)

    def readout(self, hidden: str, gated: Tensor, linear: Tensor, offset: float = 0.0) -> None:
        """Adds offset + gated · SiLU(hidden) + linear · hidden to each atom's energy."""
        weights = {"gated": self.of(gated), "linear": self.of(linear)}
        self.add("readout", input=hidden, scale=self.energy_scale, offset=offset, **weights)

    def needed(self, *more: Formula) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
        """The formulas and the constants on which the steps, and those arrays, depend."""
        names = set(names_in([self.steps, more]))
        for name, formula in reversed(self.formulas.items()):
            if name in names:
                names.update(names_in(formula))
        formulas = [{"name": name, **x} for name, x in self.formulas.items() if name in names]
        return formulas, {name: x for name, x in self.constants.items() if name in names}


def names_in(fields: Any) -> Iterator[str]:
    if isinstance(fields, Formula):
        yield fields.name
    elif isinstance(fields, dict | list | tuple):
        for value in fields.values() if isinstance(fields, dict) else fields:
            yield from names_in(value)
