"""What the stand-ins of e3nn's layers compute, as plain matrices in float64."""

import io
import math

import torch
from torch import Tensor

from torchmlip.deployment.importers.inert_pickle import Inert, read_inert
from torchmlip.ops.coupling import clebsch_gordan

SCRIPTED = ("__torch__.", "torch.jit._pickle.")  # the names in a TorchScript archive


class Unsupported(Exception):
    """Its message names a feature of a model that cannot be imported."""


def irreps_of(irreps: Inert) -> list[tuple[int, int, int]]:
    """Multiplicity, degree and parity."""
    entries = [entry.arguments[0] for entry in irreps.arguments[0]]
    return [(count, *irrep.arguments[0]) for count, irrep in entries]


def highest_degree(irreps: Inert, channels: int, what: str) -> int:
    found = irreps_of(irreps)
    if found != [(channels, degree, (-1) ** degree) for degree in range(len(found))]:
        text = "+".join(f"{n}x{degree}{'e' if p == 1 else 'o'}" for n, degree, p in found)
        raise Unsupported(f"the {what} {text} (only {channels}x0e+{channels}x1o+... is read)")
    return len(found) - 1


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


def element_matrices(product: Inert) -> Tensor:
    """[elements, degrees, inputs, outputs], of a product with the one-hot elements."""
    blocks = blocks_of(product, 6, 5)
    by_degree = [block / math.sqrt(2 * degree + 1) for degree, block in enumerate(blocks)]
    return torch.stack(by_degree).permute(2, 0, 1, 3)


def silu_gain(activation: Inert) -> float:
    function = activation["f"]  # a function by its name, or getattr(a class, its name)
    name = function.name if isinstance(function, type) else function.arguments[-1]  # type: ignore[attr-defined]
    if name != "silu":
        raise Unsupported(f"the activation function {name}")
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
            gain *= silu_gain(layer["act"])
        matrices.append(matrix)
    return matrices


def stored_couplings(product: Inert) -> dict[str, Tensor]:
    """e3nn keeps them in the archive of its generated code, of which we read only the data."""
    archive = product["__codegen__"]["_compiled_main_left_right"]
    if not isinstance(archive, bytes):
        raise Unsupported("layers of an e3nn other than 0.4, which mace-torch 0.3 requires")
    return read_inert(io.BytesIO(archive), lambda name: name.startswith(SCRIPTED)).state


def weighted_paths(product: Inert) -> list[tuple[tuple[int, int, int], float, int]]:
    """In the order of its weights: degrees, the multiple of our coupling, the output's place."""
    stored = stored_couplings(product)
    irreps = [irreps_of(product[name]) for name in ("irreps_in1", "irreps_in2", "irreps_out")]
    paths = []
    for instruction in product["instructions"]:
        *places, _, _, path_weight, _ = instruction.arguments
        l1, l2, l3 = (side[place][1] for side, place in zip(irreps, places, strict=True))
        ours = clebsch_gordan(l1, l2, l3) / math.sqrt(2 * l3 + 1)
        # A product with a scalar, or into one, is written out and stores nothing.
        theirs = ours if 0 in (l1, l2, l3) else stored[f"_w3j_{l1}_{l2}_{l3}"].double()
        overlap = float((theirs * ours).sum())
        if abs(abs(overlap) - 1) > 1e-5:
            raise Unsupported(f"another basis of harmonics, in the coupling {l1} × {l2} → {l3}")
        paths.append(((l1, l2, l3), path_weight * overlap / math.sqrt(2 * l3 + 1), places[2]))
    return paths
