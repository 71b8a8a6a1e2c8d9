"""Setting the weights of our MACE so that it computes what a model of mace-torch does."""

import math

import torch
from torch import Tensor, nn

from torchmlip.deployment.importers.e3nn_layers import (
    Unsupported,
    element_matrices,
    linear_matrices,
    perceptron_matrices,
    silu_gain,
    weighted_paths,
)
from torchmlip.deployment.importers.inert_pickle import Inert
from torchmlip.models.mace.layer import Layer
from torchmlip.models.mace.network import MACE
from torchmlip.models.mace.radial import RadialFunctions
from torchmlip.nn.linear import ElementLinear, EquivariantLinear, Linear
from torchmlip.nn.product import ProductBasis
from torchmlip.ops.repulsion import Repulsion

# What mace-torch's ZBL has in its code and not in the file.
ZBL_DECAYS = [3.2, 0.9423, 0.4028, 0.2016]
ZBL_BOHR = 0.529
ZBL_COULOMB = 14.3996


def assign(layer: nn.Module, matrices: Tensor) -> None:
    """Make `layer` apply these matrices."""
    assert isinstance(layer, Linear | ElementLinear | EquivariantLinear)
    if isinstance(layer, EquivariantLinear):
        matrices = matrices.view(-1, 1, *layer.weight.shape[2:]) / layer.scales[0, ..., None]
    else:
        matrices = matrices / layer.scale
    if matrices.shape != layer.weight.shape:
        raise Unsupported(f"weights of the shape {list(matrices.shape)} in a linear layer")
    layer.weight.copy_(matrices)


def assign_perceptron(layers: nn.Sequential, matrices: list[Tensor]) -> None:
    for layer, matrix in zip(list(layers)[::2], matrices, strict=True):
        assign(layer, matrix)


def by_monomial(basis: ProductBasis, degree: int, order: int, coupling: Tensor) -> Tensor:
    """[terms, their paths] from their [2 degree + 1, each factor's components, their paths]."""
    width = basis.polynomial.input_width
    coupling = coupling.double().reshape(2 * degree + 1, *[width] * order, -1)
    terms = {monomial: term for term, monomial in enumerate(basis.polynomial.monomials)}
    shares = coupling.new_zeros(len(terms) + 1, coupling.size(-1))
    indices = coupling.abs().amax(-1).nonzero()
    rows = [terms.get((degree**2 + m, tuple(sorted(rest))), -1) for m, *rest in indices.tolist()]
    # The last row takes the monomials that cancel, as all that our basis lacks must.
    shares.index_put_((torch.tensor(rows),), coupling[indices.unbind(1)], accumulate=True)
    return shares


def assign_product(basis: ProductBasis, contractions: list[Inert], kept: Tensor) -> None:
    """Their weights and ours describe one polynomial in two redundant bases."""
    folding = nn.functional.pad(basis.folding, [0, 0, 0, 1])
    inverse = torch.linalg.pinv(folding, rtol=1e-10)
    basis.weight.zero_()
    for degree, contraction in enumerate(contractions):
        by_order = [*reversed(contraction["weights"].children()), contraction["weights_max"]]
        for order, weights in enumerate(by_order, 1):
            coupling = contraction[f"U_matrix_{order}"]
            if not coupling.any():
                continue
            shares = by_monomial(basis, degree, order, coupling)
            change = inverse @ shares
            if (folding @ change - shares).abs().max() > 1e-5:
                raise Unsupported("a product basis that is not equivariant in e3nn's harmonics")
            basis.weight.add_(change @ weights[kept].double())


def assign_layer(
    layer: Layer,
    radial: nn.Sequential,
    blocks: tuple[Inert, Inert],
    kept: Tensor,
    basis_scale: float,
    message_scale: float,
) -> None:
    interaction, product = blocks
    channels, degrees = layer.mix.weight.size(2), len(layer.mix.weight)
    assign(layer.up, torch.cat(linear_matrices(interaction["linear_up"])))

    theirs = weighted_paths(interaction["conv_tp"])
    numbers = [[path[0] for path in theirs].index(path) for path in layer.degrees]
    # Their edge vectors point the other way.
    factors = [theirs[n][1] * (-1) ** theirs[n][0][1] for n in numbers]
    matrices = perceptron_matrices(interaction["conv_tp_weights"])
    matrices[0] = matrices[0] * basis_scale
    by_path = matrices[-1].unflatten(1, (len(theirs), channels))[:, numbers]
    matrices[-1] = (by_path * by_path.new_tensor(factors)[:, None]).flatten(1)
    assign_perceptron(radial, matrices)

    places = [theirs[n][2] for n in sorted(numbers, key=lambda n: theirs[n][0][2])]
    mixing = torch.cat(linear_matrices(interaction["linear"])).unflatten(0, (-1, channels))
    assign(layer.linear, mixing[places] * message_scale)
    by_element = element_matrices(interaction["skip_tp"])[kept]
    if layer.skip is not None:
        assign(layer.skip, by_element[:, :1] * bool(product["use_sc"]))
    elif layer.by_element is not None:
        assign(layer.by_element, by_element)

    contractions = product["symmetric_contractions"]["contractions"].children()
    assign_product(layer.product, contractions[:degrees], kept)
    assign(layer.mix, torch.cat(linear_matrices(product["linear"])[:degrees]))


def assign_readouts(network: MACE, readouts: list[Inert], head: int) -> None:
    first, second = readouts
    assign(network.first_head, linear_matrices(first["linear"])[0][:, head, None])
    inner, outer = (linear_matrices(second[name])[0] for name in ("linear_1", "linear_2"))
    heads = second.get("num_heads", 1)  # each has its own run of hidden units
    units = torch.arange(len(outer)).view(heads, -1)[head if heads > 1 else 0]
    gain = silu_gain(second["non_linearity"]["acts"].children()[0])
    assign_perceptron(network.second_head, [inner[:, units], outer[units, head, None] * gain])


def assign_network(network: MACE, model: Inert, kept: Tensor, head: int, neighbors: float) -> None:
    """`kept` are indices into their elements; `neighbors` is what our layers divide by."""
    functions, embedding = network.radial.functions, model["radial_embedding"]
    assert isinstance(functions, RadialFunctions)
    functions.frequencies.copy_(embedding["bessel_fn"]["bessel_weights"])
    basis_scale = float(embedding["bessel_fn"]["prefactor"]) / math.sqrt(2 / functions.cutoff)
    if functions.transform is not None:
        transform = embedding["distance_transform"]
        functions.transform.constants.copy_(torch.stack([transform[name] for name in "aqp"]))
        functions.transform.radii.copy_(transform["covalent_radii"][model["atomic_numbers"][kept]])
    assign(network.embedding, linear_matrices(model["node_embedding"]["linear"])[0][kept])

    densities = []
    ours = [(network.first, functions.first), (network.second, functions.second)]
    theirs = zip(model["interactions"].children(), model["products"].children(), strict=True)
    for (layer, radial), blocks in zip(ours, theirs, strict=True):
        if (density := blocks[0].get("density_fn")) is not None:
            densities += perceptron_matrices(density)
        scale = neighbors / float(blocks[0]["avg_num_neighbors"]) if density is None else 1.0
        assign_layer(layer, radial.layers, blocks, kept, basis_scale, scale)
    if functions.density is not None:
        assign(functions.density, torch.cat(densities, 1) * basis_scale)
    assign_readouts(network, model["readouts"].children(), head)


def assign_core(core: Repulsion, zbl: Inert, numbers: Tensor, scale: float) -> None:
    charges, radii = numbers.double(), zbl["covalent_radii"].double()[numbers]
    powers = charges ** zbl["a_exp"].double()
    ranges = radii[:, None] + radii
    strengths = scale * 0.5 * ZBL_COULOMB * charges[:, None] * charges
    rates = (powers[:, None] + powers) / (zbl["a_prefactor"].double() * ZBL_BOHR)
    core.by_pair.copy_(torch.stack([ranges, strengths, rates], -1))
    core.screening.copy_(torch.stack([zbl["c"].double(), charges.new_tensor(ZBL_DECAYS)]))
