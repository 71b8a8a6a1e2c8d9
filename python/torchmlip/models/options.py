"""The `model` section of a configuration: the keys that architectures share."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from torchmlip.errors import MLIPError
from torchmlip.schema import Schema

NOT_CONSERVATIVE = (
    "The forces are predicted directly and are not conservative. Energy will drift, so use a "
    "thermostat. There is no stress, pressure or barostat."
)
# The papers of GemNet and LEIGNN share these weights.
FORCE_LED_LOSS = {
    "energy_per_atom": False,
    "energy_weight": 0.001,
    "force_weight": 0.999,
    "late_energy_factor": 1.0,
}
TINY = {"channels": 16, "hidden_l": 0, "l_max": 2, "cutoff": 4.2}
# For a paper's recipe that ends by its patience, or names no end.
OPEN_END = {"epochs": 10_000}


class ModelOptions(Schema):
    """The `model` section of a configuration. Each architecture adds its own keys."""

    aliases: ClassVar[dict[str, str]] = {}  # the key that each older spelling stands for

    architecture: str
    """See [Choosing a model](choosing.md)"""
    preset: Literal["small", "medium", "paper"] = "small"
    """A set of sizes. Any other key overrides what it sets."""
    cutoff: float = Field(5.0, gt=0, le=20)
    """The distance up to which two atoms are neighbours, in Å"""
    zbl: bool = True
    """The [handover to the ZBL repulsion](extrapolation.md#the-handover-to-zbl) at short range"""

    @classmethod
    def without_aliases(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Under either spelling, null leaves the value to the preset."""
        pairs = {*cls.aliases, *cls.aliases.values()}
        values = {key: x for key, x in given.items() if x is not None or key not in pairs}
        for alias, key in cls.aliases.items():
            if alias in values:
                values = spelled_out(values, alias, {key: values[alias]})
                del values[alias]
        return values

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
        """Of the envelope that ends the core of layers/added_core.py."""
        return 5

    @property
    def conservative(self) -> bool:
        """False if the network returns forces of its own."""
        return True

    @property
    def takes_any_lengths(self) -> bool:
        """Whether the network may be shown an edge as longer than it is."""
        return True

    @property
    def isolated_only(self) -> str:
        """The chosen option, if any, that rules out periodic cells and several ranks."""
        return ""

    @property
    def fine_tuning_share(self) -> float:
        """Of the default learning rate."""
        return 0.15

    def periodic_refusal(self) -> str:
        return (
            f"A model with {self.isolated_only} is for isolated molecules, and this structure is "
            "periodic. Remove its periodicity, or train without that option."
        )

    def training_defaults(self) -> dict[str, Any]:
        """Keys of the `training` section that need another default for this model."""
        return {}

    def former_training_defaults(self, version: float) -> dict[str, Any]:
        """Those of them that a configuration of that format version meant otherwise."""
        return {}

    def paper_recipe(self) -> dict[str, Any]:
        """The keys of the `training` section that its paper trained with."""
        raise MLIPError(f"{self.architecture} has no `paper` recipe. Remove training.recipe.")

    def hazards(self) -> list[str]:
        """A warning for each chosen option that makes the model unfit for dynamics."""
        return [] if self.conservative else [NOT_CONSERVATIVE]

    def limits(self) -> list[str]:
        """A warning for each chosen option that narrows the systems that the model suits."""
        return []


def unscaled_learning_rate(channels: int) -> dict[str, Any]:
    """For weights that are not rescaled when applied, and so are of the size 1/√channels."""
    return {"learning_rate": round(0.025 / channels**0.5, 5)}


def steadied(channels: int) -> dict[str, Any]:
    """For such weights where, at that rate and without decay, a long training blows up."""
    return {"learning_rate": round(0.017 / channels**0.5, 5), "weight_decay": 0.03}


def before_steadying(channels: int, version: float) -> dict[str, Any]:
    return unscaled_learning_rate(channels) | {"weight_decay": 0.0} if version <= 4 else {}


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

    preset: Literal["tiny", "small", "medium", "paper"] = "small"  # type: ignore[assignment]
    """A set of sizes. [`tiny`](choosing.md#the-preset-tiny) is the fastest."""
    channels: int = Field(ge=1, le=2048)
    """The number of features of each degree. Multiples of 16 are the most efficient."""
    hidden_l: int = Field(ge=0, le=3)
    """The highest degree of the features that pass between the layers. The papers call it L."""
    l_max: int = Field(3, ge=0, le=4)
    """The highest degree of the spherical harmonics of the edges"""
    density_scale: float | None = Field(0.3, gt=0)
    """Before training, each layer's [density is scaled](pace.md#where-we-differ-from-the-paper) to
    this RMS. null turns that off."""

    @model_validator(mode="after")
    def check_degrees(self) -> Self:
        if self.hidden_l > self.l_max:
            raise ValueError(f"hidden_l ({self.hidden_l}) must not exceed l_max ({self.l_max})")
        return self
