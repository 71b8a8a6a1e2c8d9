from typing import Any, Literal

from pydantic import Field, model_validator

from torchmlip.models.contract import TensorProductOptions

PRESETS: dict[str, dict[str, Any]] = {
    "small": {"channels": 32, "hidden_l": 1},
    "medium": {"channels": 64, "hidden_l": 2},
    "paper": {"channels": 256, "hidden_l": 2, "zbl": False},
}
VARIANTS = {
    "full": {"symmetric": False, "coupled": False},
    "sym": {"symmetric": True, "coupled": False},
    "sym+lt": {"symmetric": True, "coupled": True},
}


class ICTPOptions(TensorProductOptions):
    """`variant` only sets other options, and is not stored."""

    variant: Literal["full", "sym", "sym+lt"] | None = Field(None, exclude=True)
    symmetric: bool = True
    coupled: bool = False
    product_channels: int | None = Field(None, ge=1, le=2048)  # None: as many as `channels`
    correlation: int = Field(3, ge=1, le=3)
    layers: int = Field(2, ge=1, le=6)
    n_radial: int = Field(8, ge=1, le=64)

    @model_validator(mode="before")
    @classmethod
    def expand_variant(cls, values: dict[str, Any]) -> dict[str, Any]:
        variant, channels = values.get("variant"), values.get("channels")
        switches: dict[str, Any] = dict(VARIANTS.get(str(variant), {}))
        for key, value in switches.items():
            if values.get(key, value) != value:
                raise ValueError(f"variant={variant} means {key}={value}. Remove one of the two")
        if variant == "sym+lt" and isinstance(channels, int):
            switches["product_channels"] = values.get("product_channels") or -(-channels // 4)
        return values | switches
