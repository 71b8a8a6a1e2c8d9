from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from torchmlip.models.options import TINY, TensorProductOptions

Interaction = Literal["plain", "residual", "density", "density_residual", "nonlinear"]

PRESETS: dict[str, dict[str, Any]] = {
    "tiny": TINY,
    "small": {"channels": 32, "hidden_l": 1},
    "medium": {"channels": 128, "hidden_l": 1},
    "paper": {"channels": 256, "hidden_l": 2, "zbl": False, "density_scale": None},
}


class MACEOptions(TensorProductOptions):
    correlation: int = Field(3, ge=1, le=3)
    """The most factors in a product"""
    first_interaction: Interaction = "plain"
    """The [kind](mace.md#layers) of the first layer"""
    second_interaction: Interaction = "residual"
    """The kind of the later layers"""
    layers: int = Field(2, ge=1, le=16)
    """The number of layers. Each carries information one cutoff further."""
    edge_channels: int | None = Field(None, ge=1, le=2048)
    """The channels of the features that the later layers take from the neighbours. null means
    `channels`."""
    edge_l: int | None = Field(None, ge=0, le=3)
    """The highest degree of those features. null means `hidden_l`."""
    first_edge_channels: int | None = Field(None, ge=1, le=2048)
    """The channels that the first layer takes from the neighbours. null means `channels`."""
    agnostic_product: bool = False
    """Whether all elements share the products' weights"""
    n_radial: int = Field(8, ge=1, le=64)
    """The number of Bessel functions in the radial basis"""
    radial_widths: list[Annotated[int, Field(ge=1, le=2048)]] = Field([64, 64, 64], max_length=8)
    """The sizes of the hidden layers in the radial networks"""
    distance_transform: Literal["none", "agnesi"] = "none"
    """`agnesi` rescales lengths by the two covalent radii"""
    envelope_order: int = Field(5, ge=1, le=20)
    """The order of the polynomial that fades the edges out at the cutoff"""
    envelope_on: Literal["basis", "weights"] = "basis"
    """Whether that polynomial multiplies the input of the radial networks (`basis`) or their output
    (`weights`). With a `nonlinear` layer the default is `weights`."""
    readout_width: int = Field(16, ge=1, le=2048)
    """The size of the hidden layer in the last network, which gives the energy"""

    @classmethod
    def expanded(cls, given: dict[str, Any], preset: Mapping[str, Any]) -> dict[str, Any]:
        is_gated = "nonlinear" in (given.get("first_interaction"), given.get("second_interaction"))
        return {**preset, **({"envelope_on": "weights"} if is_gated else {}), **given}

    @model_validator(mode="after")
    def check_edge_degree(self) -> Self:
        if (self.edge_l or 0) > self.hidden_l:
            raise ValueError(f"edge_l ({self.edge_l}) must not exceed hidden_l ({self.hidden_l})")
        if "nonlinear" in self.interactions and not self.radial_widths:
            raise ValueError("a nonlinear layer needs at least one of radial_widths")
        return self

    @property
    def core_order(self) -> int:
        return self.envelope_order

    @property
    def interactions(self) -> list[Interaction]:
        return [self.first_interaction, *[self.second_interaction] * (self.layers - 1)]

    def sources_of(self, layer: int) -> tuple[int, int]:
        """The highest degree and the channels of what its convolution reads."""
        if layer == 0:
            return 0, self.first_edge_channels or self.channels
        degree = self.hidden_l if self.edge_l is None else self.edge_l
        return degree, self.edge_channels or self.channels

    @property
    def jumps_at_cutoff(self) -> bool:
        """A non-linear layer's radial networks have biases, so they map zero to something else."""
        return self.envelope_on == "basis" and "nonlinear" in self.interactions

    def hazards(self) -> list[str]:
        jump = (
            "The energy jumps when an atom crosses the cutoff, because the envelope comes before "
            "radial networks with biases (envelope_on: basis; in mace-torch, apply_cutoff=True). "
            "Energy will drift in dynamics."
        )
        return [jump] * self.jumps_at_cutoff

    def paper_recipe(self) -> dict[str, Any]:
        """The defaults of mace-torch, with its second stage's energy weight."""
        return {
            "learning_rate": 0.01,
            "weight_decay": 5e-7,
            "gradient_clip": 10,
            "energy_weight": 1,
            "force_weight": 100,
            "late_energy_factor": 1000,
        }
