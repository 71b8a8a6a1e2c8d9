"""Setting the weights of our MACE so that it computes what a model of mace-torch does."""

import math
from typing import cast

import torch
from torch import Tensor, nn

from torchmlip.deployment.importers.common import Unsupported, assign, assign_perceptron
from torchmlip.deployment.importers.e3nn_layers import (
    WeightedPath,
    element_matrices,
    gain_of,
    linear_matrices,
    matrices_by_degree,
    padded_to,
    perceptron_matrices,
    require_function,
    weighted_paths,
)
from torchmlip.deployment.importers.inert_pickle import Inert
from torchmlip.layers.linear import Linear
from torchmlip.layers.product import ProductBasis
from torchmlip.models.mace.layer import Layer
from torchmlip.models.mace.network import MACE
from torchmlip.models.mace.nonlinear import Gate, NormedLayer, PairNetwork
from torchmlip.models.mace.radial import RadialFunctions
from torchmlip.ops.repulsion import Repulsion

# What mace-torch's ZBL has in its code and not in the file.
ZBL_DECAYS = [3.2, 0.9423, 0.4028, 0.2016]
ZBL_BOHR = 0.529
ZBL_COULOMB = 14.3996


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


def last_radial_map(matrix: Tensor, layer: Layer, paths: list[WeightedPath]) -> Tensor:
    """With the columns of their paths in our order and width, and for our couplings."""
    parts = matrix.split([path.channels for path in paths], 1)
    # Their edge vectors point the other way.
    by_degrees = {
        path.degrees: part * path.factor * (-1) ** path.degrees[1]
        for path, part in zip(paths, parts, strict=True)
    }
    width = layer.up.weight.size(3)
    return torch.cat([padded_to(by_degrees[path], None, width) for path in layer.degrees], 1)


def maps_of_sums(linear: Inert, layer: Layer, paths: list[WeightedPath]) -> list[Tensor]:
    """One for each of our paths, in the order of our sums."""
    rows = [row for matrix in matrices_by_degree(linear) for row in matrix]
    by_degrees = {}
    for path in sorted(paths, key=lambda path: path.place):
        by_degrees[path.degrees], rows = torch.stack(rows[: path.channels]), rows[path.channels :]
    ours = sorted(layer.degrees, key=lambda path: path[2])
    return [padded_to(by_degrees[path], layer.up.weight.size(3), None) for path in ours]


def assign_pair_network(
    network: PairNetwork, theirs: Inert, interaction: Inert, kept: Tensor, basis_scale: float
) -> None:
    """All but its last map. Their embeddings of the two elements become rows of the first bias."""
    first, *rest = theirs["net"].children()
    neighbors, centers = (
        linear_matrices(interaction[f"{end}_embedding"])[0][kept] for end in ("source", "target")
    )
    sizes = [len(network.first.weight), neighbors.size(1), centers.size(1)]
    of_basis, of_neighbor, of_center = first["weight"].double().T.split(sizes)
    assign(network.first, of_basis * basis_scale)
    network.of_neighbor.copy_(neighbors @ of_neighbor)
    network.of_center.copy_(centers @ of_center + first["bias"])
    layers = cast(list[NormedLayer], network.layers)
    for layer, norm, linear in zip(layers, rest[::3], rest[2::3], strict=True):
        if norm["eps"] != layer.floor:
            raise Unsupported(f"a LayerNorm with eps={norm['eps']}")
        layer.spread.copy_(norm["weight"])
        layer.shift.copy_(norm["bias"])
        if layer is not layers[-1]:
            assign_affine(layer, affine_map(linear))


def affine_map(linear: Inert) -> Tensor:
    """[inputs + 1, outputs], with the bias last."""
    return torch.cat([linear["weight"].T, linear["bias"][None]]).double()


def assign_affine(layer: nn.Module, affine: Tensor) -> None:
    assert isinstance(layer, NormedLayer)
    assign(layer.linear, affine[:-1])
    layer.bias.copy_(affine[-1])


def gate_gains(gate: Inert) -> tuple[float, float]:
    """Of the SiLU and the sigmoid. Earlier releases of mace-torch have e3nn's gate."""
    if gate.name == "Gate":
        scalars, gates = (gate[name]["acts"].children() for name in ("act_scalars", "act_gates"))
        return gain_of(scalars[0]), gain_of(gates[0], "sigmoid") if gates else 1.0
    require_function(gate["_act_scalar"], "silu")
    if function := gate.get("_act_gate"):
        require_function(function, "sigmoid")
    return gate["_scalar_cst"], gate["_gate_cst"]


def assign_gate(gate: Gate, interaction: Inert, of_sums: list[Tensor]) -> None:
    """The scalars' columns are followed by the gates'."""
    channels, width = gate.channels, gate.of_sums.weight.size(2)
    of_sums = [matrix / float(interaction["alpha"]) for matrix in of_sums]
    listed = matrices_by_degree(interaction["linear_res"])[: len(gate.of_sources.weight)]
    of_sources = [padded_to(matrix, width, None) for matrix in listed]
    assign(gate.of_sums, torch.cat([matrix[:, :channels] for matrix in of_sums]))
    assign(gate.of_sources, torch.cat([matrix[:, :channels] for matrix in of_sources]))
    assign(gate.gates_of_sums, torch.cat(of_sums[: gate.scalar_count])[:, channels:])
    assign(gate.gates_of_sources, of_sources[0][:, channels:])
    theirs = gate_gains(interaction["equivariant_nonlin"])
    of_scalars, of_gates = (x / ours for x, ours in zip(theirs, gate.gains, strict=True))
    scalars, *gated = linear_matrices(interaction["linear_2"])
    assign(gate.after, torch.cat([scalars * of_scalars, *(x * of_gates for x in gated)]))


def assign_layer(
    layer: Layer,
    radial: nn.Module,
    blocks: tuple[Inert, Inert],
    kept: Tensor,
    basis_scale: float,
    neighbors: float,
) -> None:
    interaction, product = blocks
    ups = linear_matrices(interaction["linear_up"])[: len(layer.up.weight)]
    assign(layer.up, torch.cat([padded_to(x, None, layer.up.weight.size(3)) for x in ups]))
    paths, network = weighted_paths(interaction["conv_tp"]), interaction["conv_tp_weights"]
    if isinstance(radial, PairNetwork):
        assign_pair_network(radial, network, interaction, kept, basis_scale)
        last = affine_map(network["net"].children()[-1])
        assign_affine(radial.layers[-1], last_radial_map(last, layer, paths))
    else:
        matrices = perceptron_matrices(network)
        matrices[0] = matrices[0] * basis_scale
        matrices[-1] = last_radial_map(matrices[-1], layer, paths)
        assign_perceptron(cast(nn.Sequential, radial.layers), matrices)

    has_skip = bool(product["use_sc"])
    if layer.gate is not None and layer.skip is not None:
        assign_gate(layer.gate, interaction, maps_of_sums(interaction["linear_1"], layer, paths))
        skips = linear_matrices(interaction["skip_tp"])[: len(layer.skip.weight)]
        assign(layer.skip, torch.cat(skips) * has_skip)
    elif layer.linear is not None:
        is_counted = interaction.get("density_fn") is None
        scale = neighbors / float(interaction["avg_num_neighbors"]) if is_counted else 1.0
        assign(layer.linear, torch.cat(maps_of_sums(interaction["linear"], layer, paths)) * scale)
        by_element = element_matrices(interaction["skip_tp"])[kept]
        if layer.skip is not None:
            assign(layer.skip, by_element[:, : layer.skip.weight.size(1)] * has_skip)
        elif layer.by_element is not None:
            assign(layer.by_element, by_element)

    degrees = len(layer.mix.weight)
    contractions = product["symmetric_contractions"]["contractions"].children()
    assign_product(
        layer.product, contractions[:degrees], 0 * kept[:1] if layer.is_agnostic else kept
    )
    assign(layer.mix, torch.cat(linear_matrices(product["linear"])[:degrees]))


def assign_readout(maps: list[Linear], readout: Inert, head: int) -> None:
    if len(maps) == 1:
        return assign(maps[0], linear_matrices(readout["linear"])[0][:, head, None])
    inner, outer = (linear_matrices(readout[name])[0] for name in ("linear_1", "linear_2"))
    heads = readout.get("num_heads", 1)  # each has its own run of hidden units
    units = torch.arange(len(outer)).view(heads, -1)[head if heads > 1 else 0]
    gain = gain_of(readout["non_linearity"]["acts"].children()[0])
    assign(maps[0], inner[:, units])
    assign(maps[1], outer[units, head, None] * gain)


def assign_densities(
    functions: RadialFunctions, interactions: list[Inert], kept: Tensor, basis_scale: float
) -> None:
    """They divide by α + β × the density, and we by 1 + a multiple of it. `assign_gate` has α."""
    counting = [x for x in interactions if x.get("density_fn") is not None]
    gated = [x for x in counting if x.get("alpha") is not None]
    if functions.density is not None:
        columns = [perceptron_matrices(x["density_fn"])[0] for x in counting if x not in gated]
        assign(functions.density, torch.cat(columns, 1) * basis_scale)
    networks = cast(list[PairNetwork], functions.pair_densities)
    for network, factors, x in zip(networks, functions.density_factors, gated, strict=True):
        assign_pair_network(network, x["density_fn"], x, kept, basis_scale)
        assign_affine(network.layers[-1], affine_map(x["density_fn"]["net"].children()[-1]))
        factors *= float(x["beta"]) / float(x["alpha"])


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

    interactions = model["interactions"].children()
    theirs = zip(interactions, model["products"].children(), strict=True)
    for layer, radial, blocks in zip(network.layers(), functions.networks(), theirs, strict=True):
        assign_layer(layer, radial, blocks, kept, basis_scale, neighbors)
    assign_densities(functions, interactions, kept, basis_scale)
    for maps, readout in zip(network.heads(), model["readouts"].children(), strict=True):
        assign_readout(maps, readout, head)


def assign_core(core: Repulsion, zbl: Inert, numbers: Tensor, scale: float) -> None:
    charges, radii = numbers.double(), zbl["covalent_radii"].double()[numbers]
    powers = charges ** zbl["a_exp"].double()
    ranges = radii[:, None] + radii
    strengths = scale * 0.5 * ZBL_COULOMB * charges[:, None] * charges
    rates = (powers[:, None] + powers) / (zbl["a_prefactor"].double() * ZBL_BOHR)
    core.by_pair.copy_(torch.stack([ranges, strengths, rates], -1))
    core.screening.copy_(torch.stack([zbl["c"].double(), charges.new_tensor(ZBL_DECAYS)]))
