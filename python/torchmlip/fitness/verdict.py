from typing import Literal, NamedTuple

import numpy as np

Status = Literal["pass", "warn", "fail"]
Curves = dict[str, tuple[np.ndarray, np.ndarray]]  # x and y, by label


class Verdict(NamedTuple):
    name: str
    status: Status
    summary: str
    curves: Curves | None = None


def judged(name: str, passed: bool, found: str, mend: str, curves: Curves | None = None) -> Verdict:
    return Verdict(
        name, "pass" if passed else "fail", found if passed else f"{found} {mend}", curves
    )
