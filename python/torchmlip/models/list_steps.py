"""What the planners of GemNet and MABNet share: steps on the rows of lists, and plain maps."""

from collections.abc import Sequence

import torch

from torchmlip.layers.elements import ElementTable
from torchmlip.layers.list_tables import Tables
from torchmlip.plan.formulas import Formula
from torchmlip.plan.steps import Plan, Term


class ListPlanner:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    def add_list(self, name: str, radii: Formula, with_self: bool = False) -> str:
        """`radii` is [elements, elements]."""
        self.plan.add("list", name=name, radii=radii, with_self=with_self)
        return name

    def for_all_pairs(self, value: float, table: ElementTable) -> Formula:
        return self.plan.by_pair(torch.full([len(table.rows)] * 2, value, dtype=torch.float64))

    def rows_of(self, table: ElementTable) -> Formula:
        """[elements, channels]"""
        return self.plan.of(table.weight).take(0, table.rows.tolist()).of_elements()

    def embedding(self, name: str, rows: Formula) -> str:
        return self.plan.step("embedding", name, rows=rows.reshaped(0, 1, rows.shape[1]))

    def knots(self, rows: str, tables: Tables) -> str:
        sizes = {"intervals": tables.intervals, "length": tables.length}
        return self.plan.step("knots", "knots", list=rows, **sizes)

    def radial(self, name: str, knots: str, table: Formula, **operand: str) -> str:
        """`table` is [knots, channels] or [knots, components, channels]."""
        if len(table.shape) == 2:
            table = table.reshaped(table.shape[0], 1, table.shape[1])
        return self.plan.step("radial", name, knots=knots, table=table, **operand)

    def gather(self, name: str, rows: str, *inputs: str) -> str:
        return self.plan.step("gather", name, list=rows, inputs=inputs)

    def halo(self, input: str) -> str:
        return self.plan.step("halo", "halo", inputs=[input])

    def own_rows(self, halo: str) -> str:
        return self.plan.step("own_rows", "own", input=halo)

    def list_sum(self, input: str) -> str:
        return self.plan.step("list_sum", "sums", input=input)

    def product(self, kind: str, input: str, other: str, components: int = 1) -> str:
        return self.plan.step(kind, kind, input=input, other=other, components=components)

    def mapped(
        self,
        name: str,
        terms: Sequence[tuple[str, Formula]],
        bias: Formula | None = None,
        components: int = 1,
    ) -> str:
        """Each matrix is [inputs, outputs], or [parts, inputs, outputs] for rows of several."""
        listed = []
        for buffer, matrix in terms:
            parts = matrix.shape[0] if len(matrix.shape) == 3 else 1
            stack = matrix.reshaped(1, parts, *matrix.shape[-2:])
            listed.append(Term(buffer, stack, [parts], [components]))
        return self.plan.linear(name, listed, bias and bias.reshaped(1, bias.shape[0]))
