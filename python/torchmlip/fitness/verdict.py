"""The result of one check."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

Status = Literal["pass", "warn", "fail"]
Curves = dict[str, tuple[np.ndarray, np.ndarray]]  # x and y, by label


class Verdict(NamedTuple):
    name: str
    status: Status
    summary: str
    curves: Curves | None = None
    is_decided: bool = True  # False for a run that was too short to show anything

    def as_dict(self) -> dict[str, str]:
        return {"name": self.name, "status": self.status, "summary": self.summary}


def judged(
    name: str, passed: bool, found: str, advice: str, curves: Curves | None = None
) -> Verdict:
    return Verdict(
        name, "pass" if passed else "fail", found if passed else f"{found} {advice}", curves
    )


def is_fit(verdicts: Iterable[Verdict]) -> bool:
    return all(verdict.status != "fail" and verdict.is_decided for verdict in verdicts)


def as_line(verdict: Verdict) -> str:
    return f"{verdict.status:<6}{verdict.name:<14}{verdict.summary}"
