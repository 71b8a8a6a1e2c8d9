"""The models that the physics suite runs on, with every weight randomised."""

import copy
import functools

import torch
from torch import nn
from torchmlip.data.batches import collate, make_sample
from torchmlip.data.frames import Frame, Labels
from torchmlip.deployment.trained import TrainedModel
from torchmlip.models.contract import Architecture, Network, Output, Statistics
from torchmlip.models.options import ModelOptions
from torchmlip.models.potential import Potential
from torchmlip.models.registry import ARCHITECTURES, resolve_options
from torchmlip.ops.exchange import AllReduce, Halo
from torchmlip.ops.graph import Graph, owned_species, sum_by_index
from torchmlip.training.predictions import predict

from support.devices import DEVICE
from support.structures import ELEMENTS, ethanol, triclinic

STATISTICS = Statistics(
    elements=ELEMENTS,
    mean_neighbors=12.0,
    energy_scale=0.8,
    reference_energies=[-13.6, -1027.0, -2038.0],
    shortest_distances={"H-H": 1.0},
)

# The suite's structures have edges below these floors, and its ethanol has atoms on the wall.
WITH_FLOORS = STATISTICS.model_copy(
    update={"contact_floors": {"C-H": 1.2, "H-H": 1.85}, "crowding_limit": 4.0}
)
# Likewise for these onsets of distance, of high density and of low density.
WITH_HANDOVER = STATISTICS.model_copy(
    update={
        "contact_onsets": {"C-H": 1.2, "H-H": 1.85},
        "density_onset": 1.5,
        "mean_bindings": {"H": 2.2, "C": 6.0, "O": 2.6},
        "binding_onset": 1.0,
        "smoothing_length": 1.1,
    }
)
CASES_WITH_FLOORS = ("pace-one_product", "mace-linear", "ictp-full", "leignn-vanilla", "gemnet-Q")

# Each registered architecture is tested with its default preset, without being named here.
CASES = {name: {"architecture": name} for name in ARCHITECTURES}
PACE_VARIANTS = {
    "one_product": {"booster": "one_product", "hidden_l": 0, "l_max": 2},
    "no_booster": {"booster": "none", "si_bias": True},
    "both_boosters": {"booster": "both", "channels": 7},
    "no_self_interaction": {"self_interaction": "none", "hidden_l": 2},
    "bernstein": {"radial": "exp_bernstein", "hidden_l": 3, "zbl": False},
}
MACE_VARIANTS = {
    "linear": {"correlation": 1},
    "foundation": {
        "first_interaction": "density",
        "second_interaction": "density_residual",
        "distance_transform": "agnesi",
        "hidden_l": 2,
    },
    "late_envelope": {
        "first_interaction": "residual",
        "second_interaction": "density",
        "envelope_on": "weights",
        "hidden_l": 0,
        "correlation": 2,
    },
    "gated": {
        "first_interaction": "nonlinear",
        "second_interaction": "nonlinear",
        "layers": 3,
        "l_max": 2,
        "correlation": 2,
        "edge_channels": 18,
        "agnostic_product": True,
        "radial_widths": [8],
    },
}
NEQUIP_VARIANTS = {
    "sevennet": {"preset": "paper", "channels": [20, 6, 3], "layers": 3, "bias": True},
    "pseudo_tensors": {"pseudo_tensors": True, "hidden_l": 1, "layers": 5, "radial_widths": [8]},
}
ICTP_VARIANTS = {
    "full": {"variant": "full", "hidden_l": 2, "product_channels": 4},
    "sym+lt": {"variant": "sym+lt", "hidden_l": 2, "channels": 9},
    "three_layers": {"layers": 3, "l_max": 2, "correlation": 2, "coupled": True},
}
LEIGNN_VARIANTS = {
    "vanilla": {"update": "painn", "global": False},
    "vanilla+nmu": {"global": False, "layers": 2},
    "direct": {"forces": "direct", "update": "painn"},
    "paper": {"preset": "paper", "n_radial": 12, "max_neighbors": 5},
    "capped": {"norm_eps": 1e-8, "max_neighbors": 4, "layers": 2},
}
GEMNET_VARIANTS = {
    "Q": {"variant": "Q", "layers": 1, "int_cutoff": 5.0, "l_max": 6, "dihedral_eps": 0.6},
    "dQ": {
        "variant": "dQ",
        "layers": 1,
        "int_cutoff": 3.5,
        "l_max": 2,
        "coupled": True,
        "bias": True,
    },
    "ablated": {
        "quadruplets": True,
        "triplets": False,
        "symmetric": False,
        "mixing": "hadamard",
        "atom_update": False,
        "scaling": "none",
        "radial": "gaussian",
        "bias": True,
        "l_max": 1,
        "int_cutoff": 4.0,
    },
}
MABNET_VARIANTS = {
    "two_body": {"body_order": 2, "equivariant": False, "envelope": "polynomial"},
    "deep": {
        "layers": 3,
        "anchor": "j",
        "pool": "sum",
        "fuse_init": "torch",
        "logit_cap": None,
        "attention_cutoff": None,
    },
}
VARIANTS = {
    "gemnet": GEMNET_VARIANTS,
    "mabnet": MABNET_VARIANTS,
    "pace": PACE_VARIANTS,
    "mace": MACE_VARIANTS,
    "nequip": NEQUIP_VARIANTS,
    "ictp": ICTP_VARIANTS,
    "leignn": LEIGNN_VARIANTS,
}
DEFAULT_CASES = list(CASES)
CASES |= {
    f"{architecture}-{name}": {"architecture": architecture, "channels": 6, **options}
    for architecture, variants in VARIANTS.items()
    for name, options in variants.items()
}
WITHOUT_PLAN = "pace-both_boosters"
CASES["contract"] = {"architecture": "contract"}


class ContractOptions(ModelOptions):
    direct: bool = False
    fails_below: float = 0.0

    @property
    def conservative(self):
        return not self.direct

    @property
    def reach(self):
        return self.cutoff + 0.7


class ContractNetwork(Network):
    """Uses what PACE does not and other architectures will.

    That is a second cutoff, two exchanges, rows wider than announced and of odd width, a mean over
    the whole structure, and optionally direct forces or a failure between the exchanges.
    """

    def __init__(self, options, statistics):
        super().__init__(halo_width=2)
        self.conservative = options.conservative
        self.fails_below = options.fails_below
        self.radii = [options.cutoff, options.reach]
        self.embedding = nn.Parameter(torch.randn(len(statistics.elements), 7).double())
        self.mix = nn.Linear(7, 7).double()
        self.halo, self.all_reduce = Halo(), AllReduce()

    def forward(self, vectors: torch.Tensor, graph: Graph) -> Output:
        features = self.embedding[owned_species(graph)]
        owned, lengths = features.size(0), torch.linalg.vector_norm(vectors, dim=1)
        messages = vectors[:, :1]
        for radius in self.radii:
            fading = (1 - lengths[:, None] / radius).clamp(min=0) ** 4
            messages = self.halo(features, graph)[graph.neighbors] * fading
            features = torch.tanh(self.mix(features + sum_by_index(messages, graph.centers, owned)))
            if bool((lengths < self.fails_below).any()):
                raise ValueError("a planted failure")
        with_count = torch.nn.functional.pad(features, [0, 1], value=1.0)
        sums = self.all_reduce(sum_by_index(with_count, graph.structures, graph.structure_count))
        energies = (features * (sums[:, :7] / sums[:, 7:])[graph.structures]).sum(1)
        if self.conservative:
            return Output(energies, None)
        return Output(energies, sum_by_index(messages[:, :1] * vectors, graph.centers, owned))


ARCHITECTURES["contract"] = Architecture(ContractOptions, {}, ContractNetwork)

# The laws that some variants break on purpose, and warn of, are tested on the others.
CONSERVATIVE_CASES = [name for name, case in CASES.items() if resolve_options(case).conservative]
MIRROR_CASES = [name for name, case in CASES.items() if name != "nequip-sevennet"]
SMOOTH_CASES = [
    name for name in CASES if "jumps" not in str(resolve_options(CASES[name]).hazards())
]


def weight_size(weight):
    """1, or less for a matrix that is not rescaled when applied."""
    return min(1.0, 1.3 * float(weight.std())) if weight.dim() > 1 and weight.numel() > 1 else 1.0


def randomised(options, statistics=STATISTICS):
    """Biases and gains are moved too: their starting values can hide a broken symmetry."""
    options = resolve_options({"cutoff": 4.0, **options})
    torch.manual_seed(0)
    potential = Potential(options, statistics).requires_grad_(False)
    for weight in potential.parameters():
        weight += 0.3 * torch.randn_like(weight) * weight_size(weight)
    batch = batch_of(potential, [ethanol()] + [triclinic()] * (not options.isolated_only))
    potential.network.calibrate_(batch.vectors, batch.graph)
    return TrainedModel(options, statistics, potential.state_dict(), "float64", {})


@functools.cache
def trained_model(case):
    if case in DEFAULT_CASES:
        return randomised(CASES[case], WITH_HANDOVER)
    return randomised(CASES[case], WITH_FLOORS if case in CASES_WITH_FLOORS else STATISTICS)


@functools.cache
def eager_potential(case):
    return trained_model(case).potential()


def batch_of(potential, structures):
    frames = [Frame(atoms, Labels(None, None, None), "test") for atoms in structures]
    elements, reach = potential.statistics.elements, potential.options.reach
    samples = [make_sample(frame, elements, reach) for frame in frames]
    return collate(samples, potential.precision.device.type)


@functools.lru_cache(8)
def on_gpu(potential):
    return copy.deepcopy(potential).cuda()


def evaluate(potential, *structures):
    """Energies, forces and any stresses of a batch as arrays, by the route that training takes."""
    if DEVICE == "cuda" and potential.precision.is_cpu:
        potential = on_gpu(potential)
    predictions = predict(potential, batch_of(potential, structures), True, False)
    return [values.cpu().numpy() for values in predictions if values is not None]
