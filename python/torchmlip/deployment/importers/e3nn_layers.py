"""What the stand-ins of e3nn's layers compute, as plain matrices in float64."""

import io
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmlip.deployment.importers.common import Unsupported
from torchmlip.deployment.importers.inert_pickle import Inert, read_inert
from torchmlip.ops.coupling import clebsch_gordan

SCRIPTED = ("__torch__.", "torch.jit._pickle.")  # the names in a TorchScript archive


def irreps_of(irreps: Inert) -> list[tuple[int, int, int]]:
    """Multiplicity, degree and parity."""
    entries = [entry.arguments[0] for entry in irreps.arguments[0]]
    return [(count, *irrep.arguments[0]) for count, irrep in entries]


def channels_by_degree(irreps: Inert, what: str, channels: int | None = None) -> list[int]:
    """Of irreps that are 0e, 1o, 2e and so on, each with that many `channels` if they are given."""
    found = irreps_of(irreps)
    if found != [(channels or x[0], degree, (-1) ** degree) for degree, x in enumerate(found)]:
        text = "+".join(f"{n}x{degree}{'e' if p == 1 else 'o'}" for n, degree, p in found)
        size = f"{channels}x" if channels else ""
        raise Unsupported(f"the {what} {text} (only {size}0e+{size}1o+... is read)")
    return [count for count, _, _ in found]


def highest_degree(irreps: Inert, channels: int, what: str) -> int:
    return len(channels_by_degree(irreps, what, channels)) - 1


def blocks_of(layer: Inert, shape_at: int, factor_at: int) -> list[Tensor]:
    instructions = [instruction.arguments for instruction in layer["instructions"]]
    if any(fields[0] < 0 for fields in instructions):
        raise Unsupported("a bias in a linear layer")
    pieces = layer["weight"].double().split([math.prod(f[shape_at]) for f in instructions])
    return [
        piece.view(fields[shape_at]) * fields[factor_at]
        for piece, fields in zip(pieces, instructions, strict=True)
    ]


def linear_matrices(linear: Inert) -> list[Tensor]:
    """[inputs, outputs] for each input, which are ordered by degree."""
    return blocks_of(linear, 2, 3)


def padded_to(matrix: Tensor, rows: int | None, columns: int | None) -> Tensor:
    more_rows, more_columns = (
        (size or x) - x for size, x in zip((rows, columns), matrix.shape, strict=True)
    )
    return torch.nn.functional.pad(matrix, [0, more_columns, 0, more_rows])


def matrices_by_degree(linear: Inert) -> list[Tensor]:
    """Those of one degree's inputs, stacked."""
    irreps = irreps_of(linear["irreps_in"])
    degrees = [irreps[instruction.arguments[0]][1] for instruction in linear["instructions"]]
    pairs = list(zip(degrees, linear_matrices(linear), strict=True))
    return [torch.cat([x for own, x in pairs if own == degree]) for degree in sorted(set(degrees))]


def element_matrices(product: Inert) -> Tensor:
    """[elements, degrees, inputs, outputs], of a product with the one-hot elements."""
    blocks = blocks_of(product, 6, 5)
    by_degree = [block / math.sqrt(2 * degree + 1) for degree, block in enumerate(blocks)]
    return torch.stack(by_degree).permute(2, 0, 1, 3)


def require_function(function: Any, wanted: str) -> None:
    """A pickle has a function by its name, or as getattr(a class, its name)."""
    name = function.name if isinstance(function, type) else function.arguments[-1]  # type: ignore[attr-defined]
    if name != wanted:
        raise Unsupported(f"the activation function {name}")


def gain_of(activation: Inert, function: str = "silu") -> float:
    require_function(activation["f"], function)
    return activation["cst"]


def perceptron_matrices(network: Inert) -> list[Tensor]:
    """With a plain SiLU between them."""
    matrices, gain = [], 1.0
    for layer in network.children():
        matrix = layer["weight"].double() * gain / math.sqrt(layer["h_in"] * layer["var_in"])
        gain = math.sqrt(layer["var_out"])
        if layer.get("act") is None:
            matrix = matrix * gain
        else:
            gain *= gain_of(layer["act"])
        matrices.append(matrix)
    return matrices


def stored_couplings(product: Inert) -> dict[str, Tensor]:
    """e3nn keeps them in the archive of its generated code, of which we read only the data."""
    archive = product["__codegen__"]["_compiled_main_left_right"]
    if not isinstance(archive, bytes):
        raise Unsupported("layers of an e3nn other than 0.4, which mace-torch 0.3 requires")
    return read_inert(io.BytesIO(archive), lambda name: name.startswith(SCRIPTED)).state


def coupling_sign(stored: Tensor, l1: int, l2: int, l3: int) -> float:
    """The multiple of our coupling, at norm 1, that a stored one is: ±1 within its rounding."""
    overlap = float((stored.double() * clebsch_gordan(l1, l2, l3)).sum()) / math.sqrt(2 * l3 + 1)
    if not abs(abs(overlap) - 1) <= 1e-5:
        raise Unsupported(f"another basis of harmonics, in the coupling {l1} × {l2} → {l3}")
    return overlap


class WeightedPath(NamedTuple):
    degrees: tuple[int, int, int]
    factor: float  # the multiple of our coupling
    place: int  # of its output
    channels: int


def weighted_paths(product: Inert) -> list[WeightedPath]:
    """In the order of its weights."""
    stored = stored_couplings(product)
    irreps = [irreps_of(product[name]) for name in ("irreps_in1", "irreps_in2", "irreps_out")]
    paths = []
    for instruction in product["instructions"]:
        *places, _, _, path_weight, _ = instruction.arguments
        l1, l2, l3 = (side[place][1] for side, place in zip(irreps, places, strict=True))
        # A product with a scalar, or into one, is written out and stores nothing.
        sign = (
            1.0 if 0 in (l1, l2, l3) else coupling_sign(stored[f"_w3j_{l1}_{l2}_{l3}"], l1, l2, l3)
        )
        factor = path_weight * sign / math.sqrt(2 * l3 + 1)
        paths.append(WeightedPath((l1, l2, l3), factor, places[2], irreps[0][places[0]][0]))
    return paths
