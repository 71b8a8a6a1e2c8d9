"""Importing a checkpoint of SevenNet, without `sevenn` and without running the file."""

import re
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
)
from torchmlip.deployment.importers.inert_pickle import ForeignName, read_inert
from torchmlip.deployment.importers.sevennet_sources import credit_of
from torchmlip.deployment.importers.sevennet_weights import Checkpoint
from torchmlip.deployment.trained import TrainedModel
from torchmlip.errors import MLIPError, cause_of
from torchmlip.models.contract import Statistics
from torchmlip.models.nequip.network import NequIP
from torchmlip.models.options import ModelOptions
from torchmlip.models.potential import random_potential
from torchmlip.models.registry import resolve_options

# These hold only the settings of the training, which are not read.
ALLOWED = {
    "torch.device",
    "numpy.dtype",
    "numpy.ndarray",
    "numpy.core.multiarray._reconstruct",
    "numpy._core.multiarray._reconstruct",
    "collections.Counter",
}
# A key of the configuration, the one value that is read, and the value that `sevenn` assumes.
REQUIRED: list[tuple[str, Any, Any]] = [
    ("interaction_type", "nequip", "nequip"),
    ("is_parity", False, True),
    ("self_connection_type", "linear", "nequip"),
    ("readout_as_fcn", False, False),
    ("use_bias_in_linear", False, False),
    ("act_radial", "silu", "silu"),
    ("optimize_by_reduce", True, True),
]
ENVELOPES = {"poly_cut": "polynomial", "XPLOR": "xplor"}
A_CHECKPOINT = "Give a checkpoint (.pth) that sevenn saved, or the name of a published model."


def read_sevennet(
    path: Path, elements: Sequence[str] | None = None, fidelity: str | None = None
) -> TrainedModel:
    try:
        with path.open("rb") as file:
            stored = read_inert(file, ALLOWED.__contains__)
        if not isinstance(stored, dict) or not {"config", "model_state_dict"} <= stored.keys():
            raise MLIPError(f"{path} is no checkpoint of SevenNet. {A_CHECKPOINT}")
        return convert(stored["config"], stored["model_state_dict"], elements, fidelity, path)
    except MLIPError:
        raise
    except OSError as error:
        raise MLIPError(f"Cannot read {path}: {error.strerror}.") from None
    except ForeignName as error:
        raise MLIPError(
            f"{path} names {error}, as no checkpoint of SevenNet does. {A_CHECKPOINT}"
        ) from None
    except Unsupported as error:
        raise MLIPError(
            f"{path} uses {error}, which import-sevennet does not support. docs/pretrained.md "
            "lists what it does."
        ) from None
    except (*DAMAGE, *STRANGENESS) as error:
        raise MLIPError(
            f"{path} is no checkpoint of SevenNet, or is damaged ({cause_of(error)}). "
            + A_CHECKPOINT
        ) from None


def version_of(config: dict[str, Any]) -> tuple[int, ...]:
    """A development version comes just before its release."""
    numbers = config["version"].split(".")
    return (*map(int, numbers[:3]), -1 if numbers[3:] == ["dev0"] else 0)


def require_form(config: dict[str, Any]) -> None:
    for key, wanted, default in REQUIRED:
        found = config.get(key, default)
        if any(x != wanted for x in (found if isinstance(found, list) else [found])):
            raise Unsupported(f"{key}={found}")
    for key in ("act_scalar", "act_gate"):
        if (found := config.get(key, {}).get("e", "silu")) != "silu":
            raise Unsupported(f"{key}={found}")
    if not config.get("_normalize_sph", version_of(config) >= (0, 10)):
        raise Unsupported("harmonics that are not normalised, as SevenNet-0 of 22May2024 has")
    if (found := config["radial_basis"]["radial_basis_name"]) != "bessel":
        raise Unsupported(f"radial_basis_name={found}")
    if (found := config["cutoff_function"]["cutoff_function_name"]) not in ENVELOPES:
        raise Unsupported(f"cutoff_function_name={found}")
    if config.get("cuequivariance_config", {}).get("use"):
        raise Unsupported("the layers of cuEquivariance")


def channels_of(config: dict[str, Any]) -> list[int]:
    """By degree. All layers must have the same, between scalars at both ends."""
    if not (listed := config.get("irreps_manual")):
        highest = config["lmax_node"] if config.get("lmax_node", -1) > 0 else config["lmax"]
        return [config["channel"]] * (highest + 1)
    texts = [text.replace(" ", "") for text in listed]
    channels = [int(count) for count in re.findall(r"(\d+)x", texts[1])]
    hidden = "+".join(f"{count}x{degree}e" for degree, count in enumerate(channels))
    ends = [f"{channels[0]}x0e"]
    if texts != ends + [hidden] * (config["num_convolution_layer"] - 1) + ends:
        raise Unsupported(f"irreps_manual={listed}")
    return channels


def options_of(config: dict[str, Any]) -> ModelOptions:
    require_form(config)
    envelope, channels = config["cutoff_function"], channels_of(config)
    l_max = config["lmax_edge"] if config.get("lmax_edge", -1) > 0 else config["lmax"]
    if not len(channels) - 1 <= l_max <= 4:
        raise Unsupported(f"lmax_edge={l_max} with features up to degree {len(channels) - 1}")
    options = {
        "architecture": "nequip",
        "preset": "paper",
        "cutoff": config["cutoff"],
        "channels": channels,
        "l_max": l_max,
        "layers": config["num_convolution_layer"],
        "bias": bool(config.get("use_modality")),
        "n_radial": config["radial_basis"].get("bessel_basis_num", 8),
        "radial_widths": config["weight_nn_hidden_neurons"],
        "envelope": ENVELOPES[envelope["cutoff_function_name"]],
    }
    if options["envelope"] == "xplor":
        return resolve_options(options | {"switch_width": config["cutoff"] - envelope["cutoff_on"]})
    return resolve_options(options | {"envelope_order": envelope.get("poly_cut_p_value", 6)})


def fidelity_of(config: dict[str, Any], name: str | None) -> str | None:
    if config.get("use_modality"):
        names = list(config["_modal_map"])
        spelled = next((x for x in names if name and x.lower() == name.lower()), name)
        return names[choose(names, spelled, "fidelity", "fidelities")]
    if name is not None:
        raise MLIPError("The model has only one fidelity. Remove --fidelity.")
    return None


@torch.no_grad()
def convert(
    config: dict[str, Any],
    weights: dict[str, Any],
    wanted: Sequence[str] | None,
    fidelity: str | None,
    path: Path,
) -> TrainedModel:
    options, fidelity = options_of(config), fidelity_of(config, fidelity)
    rows = {chemical_symbols[number]: row for number, row in config["_type_map"].items()}
    elements, _ = kept_elements(wanted, sorted(rows, key=chemical_symbols.index))
    kept = torch.tensor([rows[element] for element in elements])
    checkpoint = Checkpoint(config, weights, fidelity, version_of(config) >= (0, 11, 0, 0))
    scales, shifts = (checkpoint.by_element(name)[kept] for name in ("scale", "shift"))
    head, constant = checkpoint.readout(options.model_dump()["channels"][0])
    energy_scale = float(scales.abs().max()) or 1.0
    statistics = Statistics(
        elements=elements,
        mean_neighbors=checkpoint.denominator(0),
        energy_scale=energy_scale,
        reference_energies=(shifts + scales * constant).tolist(),
    )
    potential = random_potential(options, statistics)
    assert isinstance(potential.network, NequIP)
    checkpoint.assign_to(potential.network, kept, head, statistics.mean_neighbors)
    potential.network.element_scales.copy_(scales / energy_scale)
    if not all(x.isfinite().all() for x in potential.state_dict().values()):
        raise ValueError("a weight is not finite")
    source = credit_of(path) | ({"fidelity": fidelity} if fidelity else {})
    return TrainedModel(
        options, statistics, potential.state_dict(), "float32", {"imported": source}
    )
