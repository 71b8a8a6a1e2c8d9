from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from torchmlip.models.options import (
    FORCE_LED_LOSS,
    OPEN_END,
    ModelOptions,
    before_steadying,
    spelled_out,
    steadied,
)

PRESETS: dict[str, dict[str, Any]] = {
    "small": {
        "channels": 32,
        "layers": 2,
        "n_radial": 8,
        "l_max": 4,
        "quadruplet_channels": 16,
        "basis_channels": 8,
        "int_cutoff": 5.0,
    },
    "medium": {"channels": 64, "layers": 4, "int_cutoff": 5.0},
    "paper": {"channels": 128, "layers": 4, "quadruplets": True, "zbl": False},
    "oc20": {
        "channels": 512,
        "triplet_channels": 64,
        "layers": 3,
        "radial": "gaussian",
        "n_radial": 128,
        "cutoff": 6.0,
        "direct_forces": True,
        "zbl": False,
    },
}
VARIANTS = {
    name: {"quadruplets": name.endswith("Q"), "direct_forces": name.startswith("d")}
    for name in ("T", "Q", "dT", "dQ")
}
PAPER_LOSS = {"loss": "norm", **FORCE_LED_LOSS}


class GemNetOptions(ModelOptions):
    aliases: ClassVar[dict[str, str]] = {"width": "channels", "blocks": "layers"}

    preset: Literal["small", "medium", "paper", "oc20"] = "small"  # type: ignore[assignment]
    """`oc20` is the paper's model for that set"""
    variant: Literal["T", "Q", "dT", "dQ"] | None = Field(None, exclude=True)
    """A [shorthand](gemnet.md) for `quadruplets` and `direct_forces`"""
    channels: int = Field(ge=2, le=2048)
    """The number of features of each edge and each atom"""
    layers: int = Field(ge=1, le=12)
    """The number of interaction blocks"""
    triplet_channels: int | None = Field(None, ge=2, le=1024)
    """The channels inside the sum over triplets. null means half of `channels`."""
    quadruplet_channels: int = Field(32, ge=2, le=1024)
    """The channels inside the sum over quadruplets"""
    basis_channels: int = Field(16, ge=2, le=256)
    """The number of combinations of basis functions that all blocks share"""
    n_radial: int = Field(6, ge=2, le=256)
    """The number of radial basis functions. `bessel` allows at most 32."""
    l_max: int = Field(6, ge=0, le=6)
    """The highest degree of the angular functions"""
    radial: Literal["bessel", "gaussian"] = "bessel"
    """The kind of radial basis"""
    quadruplets: bool = False
    """Whether to sum over quadruplets, as GemNet-Q does"""
    int_cutoff: float = Field(10.0, gt=0, le=20)
    """The longest middle bond (*hop*) of a quadruplet, in Å. If it exceeds `cutoff`, LAMMPS needs
    more ghost atoms."""
    dihedral: Literal["smooth", "reference"] = "smooth"
    """`reference` is [the authors' form](gemnet.md#where-we-differ-from-the-paper-and-why), whose
    forces jump"""
    dihedral_eps: float = Field(1.0, ge=0.01, le=1)
    """Smaller values bring the `smooth` dihedral closer to the authors' form"""
    direct_forces: bool = False
    """Whether to predict [direct forces](leignn.md#direct-forces), which do not conserve the
    energy"""
    coupled: bool = False
    """Whether the direct forces along an edge and its reverse are equal and opposite"""
    triplets: bool = True
    """Whether to sum over triplets. false is the paper's test with quadruplets alone."""
    symmetric: bool = True
    """Whether a message updates the reverse edge too"""
    mixing: Literal["bilinear", "hadamard"] = "bilinear"
    """How the radial functions weight the angular sums: as a matrix over the channels (`bilinear`),
    or channel by channel (`hadamard`)"""
    atom_update: bool = True
    """Whether atoms keep features between blocks"""
    scaling: Literal["fitted", "none", "rms_norm"] = "fitted"
    """`fitted` sets factors that keep the features' size constant, on your frames, before training.
    `rms_norm` normalises the features instead, which makes the energy jump at the cutoff."""
    bias: bool = False
    """Whether the dense layers have biases, except those that would not vanish at the cutoff"""

    @classmethod
    def expanded(cls, given: dict[str, Any], preset: Mapping[str, Any]) -> dict[str, Any]:
        given = spelled_out(given, "variant", VARIANTS.get(str(given.get("variant")), {}))
        return {**preset, **given}

    @model_validator(mode="after")
    def check_combination(self) -> Self:
        if not (self.triplets or self.quadruplets):
            raise ValueError("triplets=false needs quadruplets=true")
        if self.coupled and not self.direct_forces:
            raise ValueError("coupled=true applies to direct_forces=true only")
        if self.dihedral == "reference" and not self.quadruplets:
            raise ValueError("dihedral=reference applies to quadruplets=true only")
        if self.radial == "bessel" and self.n_radial > 32:
            raise ValueError("n_radial above 32 needs radial=gaussian")
        return self

    @property
    def reach(self) -> float:
        return max(self.cutoff, self.int_cutoff) if self.quadruplets else self.cutoff

    @property
    def conservative(self) -> bool:
        return not self.direct_forces

    @property
    def takes_any_lengths(self) -> bool:
        return not self.quadruplets  # those tell atoms apart by sums of edge vectors

    def training_defaults(self) -> dict[str, Any]:
        steady = steadied(self.channels) | {"weight_decay_on": "paper"}
        return steady | (PAPER_LOSS if self.preset in ("paper", "oc20") else {})

    def former_training_defaults(self, version: float) -> dict[str, Any]:
        former = before_steadying(self.channels, version)
        return former and former | {"weight_decay_on": "all"}

    def paper_recipe(self) -> dict[str, Any]:
        """For OC20 or for MD17. The latter's decay of 2e-6 for each step is ours times the rate."""
        shared = PAPER_LOSS | {"gradient_clip": 10, "average_decay": 0.999}
        if self.preset == "oc20":
            plateau = {"patience_unit": "steps", "plateau_patience": 15_000}
            return shared | OPEN_END | plateau | {"learning_rate": 5e-4, "batch_size": 2048}
        return shared | {
            "epochs": 2000,
            "learning_rate": 1e-3,
            "warmup_steps": 10_000,
            "epoch_factor": round(0.01 ** (1 / 1200), 7),
            "plateau_factor": 0.5,
            "plateau_cooldown": 50,
            "weight_decay": 2e-3,
            "batch_size": 1,
        }

    def hazards(self) -> list[str]:
        found = super().hazards()
        if self.dihedral == "reference":
            found.append(
                "With dihedral=reference, the forces jump where four atoms lie in a plane, and the "
                "energy jumps where three lie on a line."
            )
        if self.scaling == "rms_norm":
            found.append(
                "With scaling=rms_norm, the energy jumps when a neighbour crosses the cutoff."
            )
        return found
