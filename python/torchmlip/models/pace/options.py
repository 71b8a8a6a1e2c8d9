from typing import Any, Literal, Self

from pydantic import Field, model_validator

from torchmlip.models.options import TINY, TensorProductOptions

PRESETS: dict[str, dict[str, Any]] = {
    "tiny": {**TINY, "n_radial": 8},
    "small": {"channels": 32, "hidden_l": 1, "n_radial": 8},
    "medium": {"channels": 64, "hidden_l": 2, "n_radial": 8},
    "paper": {"channels": 256, "hidden_l": 2, "n_radial": 4, "zbl": False, "density_scale": None},
}


class PACEOptions(TensorProductOptions):
    n_radial: int = Field(ge=1, le=64)
    """The number of radial basis functions"""
    radial: Literal["bessel", "exp_bernstein"] = "bessel"
    """The kind of radial basis. `exp_bernstein` has one trained decay rate."""
    booster: Literal["first", "one_product", "none", "both"] = "first"
    """See [the edge booster](pace.md#the-edge-booster)"""
    self_interaction: Literal["separate", "none"] = "separate"
    """`none` is the paper's PACE(−SI), which multiplies the density itself instead of three
    copies"""
    si_bias: bool = False
    """Whether the scalars of the three copies get a bias"""
    norm: Literal["constant", "count"] = "constant"
    """`constant` divides the density by the training frames' mean number of neighbours. `count`
    divides by each atom's own, which makes the energy jump."""
    pair_envelope: bool = True
    """With `booster: none`, whether the element-pair weights fade at the cutoff. If not, the energy
    jumps."""

    @model_validator(mode="after")
    def check_combination(self) -> Self:
        if self.si_bias and self.self_interaction == "none":
            raise ValueError("si_bias needs self_interaction=separate")
        if not self.pair_envelope and self.booster != "none":
            raise ValueError("pair_envelope=false applies to booster=none only")
        return self

    def paper_recipe(self) -> dict[str, Any]:
        """For 3BPA and acetylacetone."""
        return {
            "epochs": 5000,
            "learning_rate": 0.01,
            "schedule": "constant",
            "energy_weight": 15,
            "force_weight": 1000,
        }

    def hazards(self) -> list[str]:
        chosen = {"norm=count": self.norm == "count", "pair_envelope=false": not self.pair_envelope}
        return [
            f"With {option}, the energy jumps when a neighbour crosses the cutoff."
            for option, is_chosen in chosen.items()
            if is_chosen
        ]
