from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field

from torchmlip.models.options import TINY, TensorProductOptions, spelled_out

PRESETS: dict[str, dict[str, Any]] = {
    "tiny": TINY,
    "small": {"channels": 32, "hidden_l": 2},
    "medium": {"channels": 128, "hidden_l": 2},
    "paper": {"channels": 256, "hidden_l": 2, "zbl": False, "density_scale": None},
}
VARIANTS = {
    "full": {"symmetric": False, "coupled": False},
    "sym": {"symmetric": True, "coupled": False},
    "sym+lt": {"symmetric": True, "coupled": True},
}


class ICTPOptions(TensorProductOptions):
    variant: Literal["full", "sym", "sym+lt"] | None = Field(None, exclude=True)
    """A [shorthand](ictp.md#variants) for the next three keys, whose defaults are `sym`"""
    symmetric: bool = True
    """Whether to merge the products that differ only in the order of their first two factors"""
    coupled: bool = False
    """Whether the products' weights mix the channels"""
    product_channels: int | None = Field(None, ge=1, le=2048)
    """The channels of the product basis. null means `channels`."""
    correlation: int = Field(3, ge=1, le=3)
    """The most factors in a product"""
    layers: int = Field(2, ge=1, le=6)
    """The number of layers. Each carries information one cutoff further."""
    n_radial: int = Field(8, ge=1, le=64)
    """The number of Bessel functions in the radial basis"""

    @classmethod
    def expanded(cls, given: dict[str, Any], preset: Mapping[str, Any]) -> dict[str, Any]:
        variant = str(given.get("variant"))
        values = {**preset, **spelled_out(given, "variant", VARIANTS.get(variant, {}))}
        if variant == "sym+lt" and isinstance(values.get("channels"), int):
            values.setdefault("product_channels", -(-values["channels"] // 4))
        return values

    def paper_recipe(self) -> dict[str, Any]:
        """Its ΔE²/N + 10 Σ|ΔF|² is N times these means."""
        return {
            "epochs": 2000,
            "learning_rate": 0.01,
            "weight_decay": 5e-7,
            "energy_weight": 1,
            "force_weight": 30,
        }
