"""Importing a `.model` file of mace-torch 0.3, without mace-torch and without running the file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from ase.data import chemical_symbols

from torchmlip.deployment.importers.common import (
    DAMAGE,
    STRANGENESS,
    Unsupported,
    choose,
    kept_elements,
    source_of,
)
from torchmlip.deployment.importers.e3nn_layers import (
    SCRIPTED,
    channels_by_degree,
    highest_degree,
    irreps_of,
)
from torchmlip.deployment.importers.inert_pickle import ForeignName, Inert, read_inert
from torchmlip.deployment.importers.mace_weights import assign_core, assign_network
from torchmlip.deployment.trained import TrainedModel
from torchmlip.errors import MLIPError, cause_of
from torchmlip.files import PathLike, require_file
from torchmlip.models.contract import Statistics
from torchmlip.models.mace.network import MACE
from torchmlip.models.options import ModelOptions
from torchmlip.models.potential import random_potential
from torchmlip.models.registry import resolve_options
from torchmlip.ops.repulsion import Repulsion

INTERACTIONS = {
    "RealAgnosticInteractionBlock": "plain",
    "RealAgnosticResidualInteractionBlock": "residual",
    "RealAgnosticDensityInteractionBlock": "density",
    "RealAgnosticDensityResidualInteractionBlock": "density_residual",
    "RealAgnosticResidualNonLinearInteractionBlock": "nonlinear",
}
ALLOWED_BY_MODULE = {
    "mace.modules.models": "MACE ScaleShiftMACE",
    "mace.modules.blocks": " ".join(INTERACTIONS)
    + " AtomicEnergiesBlock EquivariantProductBasisBlock LinearNodeEmbeddingBlock"
    " LinearReadoutBlock NonLinearReadoutBlock RadialEmbeddingBlock ScaleShiftBlock",
    "mace.modules.radial": "AgnesiTransform BesselBasis PolynomialCutoff RadialMLP ZBLBasis",
    "mace.modules.gate": "GatedEquivariantBlock",
    "mace.modules.irreps_tools": "reshape_irreps",
    "mace.modules.symmetric_contraction": "Contraction SymmetricContraction",
    "e3nn.math._normalize_activation": "normalize2mom",
    "e3nn.nn._activation": "Activation",
    "e3nn.nn._extract": "Extract",
    "e3nn.nn._gate": "Gate _Sortcut",
    "e3nn.nn._fc": "FullyConnectedNet _Layer",
    "e3nn.o3._irreps": "Irrep Irreps _MulIr",
    "e3nn.o3._linear": "Instruction Linear",
    "e3nn.o3._spherical_harmonics": "SphericalHarmonics",
    "e3nn.o3._tensor_product._instruction": "Instruction",
    "e3nn.o3._tensor_product._sub": "ElementwiseTensorProduct FullyConnectedTensorProduct",
    "e3nn.o3._tensor_product._tensor_product": "TensorProduct",
    "torch.fx._symbolic_trace": "Tracer",
    "torch.fx.graph_module": "reduce_graph_module",
    "torch.nn.functional": "sigmoid silu",
    "torch.nn.modules.activation": "SiLU",
    "torch.nn.modules.linear": "Linear",
    "torch.nn.modules.normalization": "LayerNorm",
    "torch.nn.modules.container": "ModuleList ParameterList Sequential",
    "torch._C": "_VariableFunctionsClass",
    "torch": "Size",
    "numpy": "dtype",
    "__builtin__": "getattr set",
    "builtins": "getattr set",
}
ALLOWED = {f"{m}.{name}" for m, names in ALLOWED_BY_MODULE.items() for name in names.split()}
REFUSED_FLAGS = ("use_last_readout_only", "use_so3", "embedding_specs")
SAVED_MODEL = "Give the .model file that mace-torch saves at the end of a training."


def read_mace(
    source: PathLike, elements: Sequence[str] | None = None, head: str | None = None
) -> TrainedModel:
    path = require_file(source, "MACE model")
    try:
        with path.open("rb") as file:
            model = read_inert(file, ALLOWED.__contains__)
        if not isinstance(model, Inert) or not model.name.endswith("MACE"):
            raise MLIPError(f"{path} holds no whole model; is it a checkpoint? {SAVED_MODEL}")
        return convert(model, elements, head, path)
    except MLIPError:
        raise
    except OSError as error:
        raise MLIPError(f"Cannot read {path}: {error.strerror}.") from None
    except (ForeignName, Unsupported) as error:
        if str(error).startswith(SCRIPTED):
            raise MLIPError(f"{path} is compiled TorchScript. {SAVED_MODEL}") from None
        fix = "Convert it to e3nn with mace-torch first." if "equivariance" in str(error) else ""
        raise MLIPError(
            f"{path} uses {error}, which import-mace does not support. "
            + (fix or "docs/mace.md lists what it does.")
        ) from None
    except (*DAMAGE, *STRANGENESS) as error:
        raise MLIPError(
            f"{path} is not a model of mace-torch 0.3, or is damaged ({cause_of(error)}). "
            + SAVED_MODEL
        ) from None


def options_of(model: Inert) -> ModelOptions:
    for flag in REFUSED_FLAGS:
        if model.get(flag):
            raise Unsupported(flag)
    interactions = model["interactions"].children()
    first, last = interactions[0], interactions[-1]
    readout = model["readouts"].children()[-1]
    if readout.name != ("LinearReadoutBlock" if first is last else "NonLinearReadoutBlock"):
        raise Unsupported(f"{readout.name} as its last readout")
    channels = irreps_of(first["node_feats_irreps"])[0][0]
    hidden_l = highest_degree(last["node_feats_irreps"], channels, "hidden_irreps")
    # A degree that the features lack stays zero, and fewer channels are filled up with zeros.
    first_edge, edge = (
        channels_by_degree(x["linear_up"]["irreps_out"], "edge_irreps")[: hidden_l + 1]
        for x in (first, last)
    )
    contractions = [
        contraction
        for product in model["products"].children()
        for contraction in product["symmetric_contractions"]["contractions"].children()
    ]
    radial, core = model["radial_embedding"], model.get("pair_repulsion_fn")
    order, cutoff = float(radial["cutoff_fn"]["p"]), float(model["r_max"])
    if abs(float(radial["cutoff_fn"]["r_max"]) - cutoff) > 1e-6:
        raise Unsupported("an envelope that does not end at r_max")
    if core is not None and float(core["p"]) != order:
        raise Unsupported("a ZBL whose envelope is not of the order num_polynomial_cutoff")
    options: dict[str, Any] = {
        "architecture": "mace",
        "cutoff": cutoff,
        "zbl": core is not None,
        "channels": channels,
        "hidden_l": hidden_l,
        "l_max": highest_degree(model["spherical_harmonics"]["irreps_out"], 1, "harmonics"),
        "correlation": max(contraction["correlation"] for contraction in contractions),
        "first_interaction": INTERACTIONS[first.name],
        "second_interaction": INTERACTIONS[last.name],
        "layers": len(interactions),
        "first_edge_channels": first_edge[0],
        "edge_channels": max(edge),
        "edge_l": len(edge) - 1,
        "agnostic_product": bool(model.get("use_agnostic_product")),
        "n_radial": len(radial["bessel_fn"]["bessel_weights"]),
        "radial_widths": first["conv_tp_weights"]["hs"][1:-1],
        "distance_transform": "none" if radial.get("distance_transform") is None else "agnesi",
        "envelope_order": order,
        "envelope_on": "basis" if radial.get("apply_cutoff", True) else "weights",
    }
    if first is not last:
        units = irreps_of(readout["hidden_irreps"])[0][0]
        options["readout_width"] = units // readout.get("num_heads", 1)
    for name, most in (("correlation", 3), ("l_max", 4), ("hidden_l", 3), ("layers", 16)):
        if options[name] > most:
            raise Unsupported(f"{name}={options[name]}")
    return resolve_options(options)


@torch.no_grad()
def convert(
    model: Inert, elements: Sequence[str] | None, head_name: str | None, path: Path
) -> TrainedModel:
    options = options_of(model)
    heads = list(model.get("heads", ["Default"]))
    head = choose(heads, head_name, "head", "heads")
    known = [chemical_symbols[number] for number in model["atomic_numbers"].tolist()]
    elements, kept = kept_elements(elements, known)

    scale, shift = 1.0, 0.0
    if (block := model.get("scale_shift")) is not None:
        scale, shift = (float(block[name].flatten()[head]) for name in ("scale", "shift"))
    by_head = model["atomic_energies_fn"]["atomic_energies"].double().reshape(-1, len(known))
    statistics = Statistics(
        elements=elements,
        mean_neighbors=float(model["interactions"].children()[0]["avg_num_neighbors"]),
        energy_scale=scale,
        reference_energies=(by_head[head, kept] + shift).tolist(),
    )
    potential = random_potential(options, statistics)
    assert isinstance(potential.network, MACE)
    assign_network(potential.network, model, kept, head, statistics.mean_neighbors)
    if isinstance(potential.core, Repulsion):
        numbers = model["atomic_numbers"][kept]
        assign_core(potential.core, model["pair_repulsion_fn"], numbers, scale)

    dtype = str(model["node_embedding"]["linear"]["weight"].dtype).removeprefix("torch.")
    origin = {"imported": source_of(path) | {"head": heads[head]}}
    return TrainedModel(options, statistics, potential.state_dict(), dtype, origin)
