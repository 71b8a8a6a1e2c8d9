"""What an architecture provides. It knows nothing of engines, files or MPI."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator
from torch import Tensor, nn

from torchmlip.errors import MLIPError
from torchmlip.nn.freezing import Freezable, FreezeTarget, freeze_children_
from torchmlip.ops.graph import Graph
from torchmlip.schema import Schema

NOT_CONSERVATIVE = (
    "The forces are predicted directly and are not conservative. Energy will drift, so use a "
    "thermostat. There is no stress, pressure or barostat."
)


class ModelOptions(Schema):
    """The `model` section of a configuration. Each architecture adds its own keys."""

    architecture: str
    preset: Literal["small", "medium", "paper"] = "small"
    cutoff: float = Field(5.0, gt=0, le=20)
    zbl: bool = True

    @classmethod
    def expanded(cls, given: dict[str, Any], preset: Mapping[str, Any]) -> dict[str, Any]:
        """The values to validate. An architecture spells its shorthands out here."""
        return {**preset, **given}

    @property
    def reach(self) -> float:
        """The graph holds all edges shorter than this. A second, longer cutoff goes here."""
        return self.cutoff

    @property
    def core_order(self) -> int:
        """Of the envelope that ends the repulsive core."""
        return 5

    @property
    def conservative(self) -> bool:
        """False if the network returns forces of its own."""
        return True

    @property
    def has_contact_floors(self) -> bool:
        """Whether the network may see a close contact as longer than it is."""
        return self.zbl

    @property
    def isolated_only(self) -> str:
        """The chosen option, if any, that rules out periodic cells and several ranks."""
        return ""

    def periodic_refusal(self) -> str:
        return (
            f"A model with {self.isolated_only} is for isolated molecules, and this structure is "
            "periodic. Remove its periodicity, or train without that option."
        )

    def training_defaults(self) -> dict[str, Any]:
        """Keys of the `training` section that need another default for this model."""
        return {}

    def paper_recipe(self) -> dict[str, Any]:
        """The keys of the `training` section that its paper trained with."""
        raise MLIPError(f"{self.architecture} has no published recipe. Remove training.recipe.")

    def hazards(self) -> list[str]:
        """A warning for each chosen option that makes the model unfit for dynamics."""
        return [] if self.conservative else [NOT_CONSERVATIVE]

    def limits(self) -> list[str]:
        """A warning for each chosen option that narrows the systems that the model suits."""
        return []


def unscaled_learning_rate(channels: int) -> dict[str, Any]:
    """For weights that are not rescaled when applied, and so are of the size 1/√channels."""
    return {"learning_rate": round(0.025 / channels**0.5, 5)}


def spelled_out(given: dict[str, Any], key: str, meaning: Mapping[str, Any]) -> dict[str, Any]:
    """The given options, and those that their shorthand `key` stands for."""
    for name, value in meaning.items():
        if given.get(name, value) != value:
            raise MLIPError(
                f"model.{key}={given[key]} means {name}={value}, not {given[name]}. "
                "Remove one of the two."
            )
    return {**given, **meaning}


class TensorProductOptions(ModelOptions):
    """The sizes of an architecture that couples its features with edge harmonics."""

    channels: int = Field(ge=1, le=2048)
    hidden_l: int = Field(ge=0, le=3)
    l_max: int = Field(3, ge=0, le=4)
    density_scale: float | None = Field(0.3, gt=0)

    @model_validator(mode="after")
    def check_degrees(self) -> Self:
        if self.hidden_l > self.l_max:
            raise ValueError(f"hidden_l ({self.hidden_l}) must not exceed l_max ({self.l_max})")
        return self


class Statistics(Schema):
    """What a model takes from its training data before training starts."""

    elements: list[str]
    mean_neighbors: float
    energy_scale: float  # eV for one unit of the network's output
    reference_energies: list[float]  # eV, by element
    anchored: bool = False  # whether a lone atom has exactly its reference energy
    shortest_distances: dict[str, float] = Field(default_factory=dict)  # Å, by pair, as "H-O"
    contact_floors: dict[str, float] = Field(default_factory=dict)  # likewise; see ops/contacts.py


class Output(NamedTuple):
    energies: Tensor  # [owned]
    forces: Tensor | None = None  # [owned, 3], from a direct-force model only
    # [edges, 3], of the energies' sum, from a frozen network that needs no autograd for it
    edge_gradients: Tensor | None = None


class Network(Freezable):
    """Maps edge vectors to the energies of the owned atoms.

    It never sees a cell or a position, reaches other ranks only through `Halo` and `AllReduce`, and
    makes the same calls to them whatever the graph holds, even no atom. Once frozen it must compile
    to TorchScript.

    Args:
        halo_width: The numbers in the widest row that it exchanges. Wider rows work too.
    """

    def __init__(self, halo_width: int) -> None:
        super().__init__()
        self.halo_width = halo_width

    def forward(self, vectors: Tensor, graph: Graph) -> Output:
        raise NotImplementedError

    def calibrate_(self, vectors: Tensor, graph: Graph) -> None:
        """Fit any constants to some training frames, before a new model's training starts."""

    def frozen(self, target: FreezeTarget) -> nn.Module:
        freeze_children_(self, target)
        return self


class Architecture(NamedTuple):
    options: type[ModelOptions]
    presets: Mapping[str, Mapping[str, Any]]  # the options that each preset sets
    network: Callable[[Any, Statistics], Network]
