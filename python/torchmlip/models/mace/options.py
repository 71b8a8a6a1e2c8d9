from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from torchmlip.models.contract import ModelOptions

Interaction = Literal["plain", "residual", "density", "density_residual"]

PRESETS: dict[str, dict[str, Any]] = {
    "small": {"channels": 32, "hidden_l": 1},
    "medium": {"channels": 128, "hidden_l": 1},
    "paper": {"channels": 256, "hidden_l": 2, "zbl": False},
}


class MACEOptions(ModelOptions):
    channels: int = Field(ge=1, le=2048)
    hidden_l: int = Field(ge=0, le=3)
    l_max: int = Field(3, ge=0, le=4)
    correlation: int = Field(3, ge=1, le=3)
    first_interaction: Interaction = "plain"
    second_interaction: Interaction = "residual"
    n_radial: int = Field(8, ge=1, le=64)
    radial_widths: list[Annotated[int, Field(ge=1, le=2048)]] = Field([64, 64, 64], max_length=8)
    distance_transform: Literal["none", "agnesi"] = "none"
    envelope_order: int = Field(5, ge=1, le=20)
    envelope_on: Literal["basis", "weights"] = "basis"
    readout_width: int = Field(16, ge=1, le=2048)

    @model_validator(mode="after")
    def check_combination(self) -> Self:
        if self.hidden_l > self.l_max:
            raise ValueError(f"hidden_l ({self.hidden_l}) must not exceed l_max ({self.l_max})")
        return self

    @property
    def core_order(self) -> int:
        return self.envelope_order

    @property
    def interactions(self) -> tuple[Interaction, Interaction]:
        return self.first_interaction, self.second_interaction
