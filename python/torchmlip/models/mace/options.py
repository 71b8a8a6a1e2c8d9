from typing import Annotated, Any, Literal

from pydantic import Field

from torchmlip.models.options import TensorProductOptions

Interaction = Literal["plain", "residual", "density", "density_residual"]

PRESETS: dict[str, dict[str, Any]] = {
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
    """That of the second"""
    n_radial: int = Field(8, ge=1, le=64)
    """Bessel functions"""
    radial_widths: list[Annotated[int, Field(ge=1, le=2048)]] = Field([64, 64, 64], max_length=8)
    """The hidden layers of the radial networks"""
    distance_transform: Literal["none", "agnesi"] = "none"
    """`agnesi` rescales lengths by the two covalent radii"""
    envelope_order: int = Field(5, ge=1, le=20)
    """Of the cutoff polynomial"""
    envelope_on: Literal["basis", "weights"] = "basis"
    """Before or after the radial networks"""
    readout_width: int = Field(16, ge=1, le=2048)
    """Hidden units of the last readout"""

    @property
    def core_order(self) -> int:
        return self.envelope_order

    @property
    def interactions(self) -> tuple[Interaction, Interaction]:
        return self.first_interaction, self.second_interaction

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
