import re
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from torchmlip.models.options import ModelOptions, unscaled_learning_rate

# A large logit cancels the fading of its weight, and the energy then has a cliff at the cutoff.
CAPPED = {"logit_cap": 2.0}
PRESETS: dict[str, dict[str, Any]] = {
    "small": CAPPED
    | {"channels": 32, "heads": 2, "layers": 3, "n_radial": 20, "attention_cutoff": "bonds"},
    "medium": CAPPED | {"channels": 64, "heads": 4, "layers": 4, "attention_cutoff": 4.0},
    "paper": {"channels": 256, "heads": 8, "layers": 9, "zbl": False, "fuse_init": "torch"},
}
DEFAULT_BUDGET = 32


class MABNetOptions(ModelOptions):
    aliases: ClassVar[dict[str, str]] = {"lmax": "l_max"}

    channels: int = Field(ge=2, le=2048)
    """The number of features of each degree. It must be a multiple of `heads`."""
    heads: int = Field(ge=1, le=64)
    """The number of attention heads"""
    layers: int = Field(ge=1, le=24)
    """The number of layers. The attention [sees directions](mabnet.md#why-three-layers) from the
    third on."""
    n_radial: int = Field(32, ge=2, le=256)
    """The number of radial basis functions"""
    l_max: int = Field(2, ge=1, le=2)
    """The highest degree of the atoms' tensors"""
    body_order: int = Field(4, ge=2, le=4)
    """With 4, an atom and a partner attend to bonds and to atoms. With 3, they attend only to
    atoms. With 2, the atom alone attends to atoms."""
    equivariant: bool = True
    """Whether the atoms have tensors. false is the paper's test with scalars alone."""
    attention: Literal["local", "dense"] = "local"
    """`dense` is [the paper's form](mabnet.md#where-we-differ-from-the-paper-and-why), for one
    isolated molecule"""
    attention_cutoff: PositiveFloat | Literal["bonds"] | None = None
    """The radius of local attention in Å, at most `cutoff`. null means `cutoff`. `bonds` means 0.5
    Å beyond the end of a bond of the two elements, which is 2.2 Å for C-H and 3.4 Å for silicon."""
    bond_radii: list[float] | None = Field(None, min_length=2, max_length=2)
    """Two lengths in Å. A bond counts in full up to the first, and fades out by the second. null
    takes 1.1 times the sum of the covalent radii, and 0.5 Å more than that."""
    edge_budget: int | str | None = None
    """How many bonds dense attention keeps: a number, or a multiple of the atoms such as `3N`. It
    is rounded down to an even number. null means 32."""
    anchor: Literal["i", "j"] = "i"
    """Whether the bias and the gate of the attention come from the atom (`i`) or from its partner
    (`j`)"""
    pool: Literal["mean", "sum"] = "mean"
    """Whether an atom's value is the mean or the sum over its partners"""
    logit_cap: float | None = Field(None, gt=0)
    """A smooth bound on the attention's scores. null means none."""
    rejection: Literal["per_degree", "none"] = "per_degree"
    """Whether the edge update removes the tensors' parts along the edge. In the authors' code that
    cancels, which is `none`."""
    fuse_act: Literal["silu", "relu"] = "silu"
    """The activation in the network that joins the three- and four-body values. The authors' `relu`
    makes the forces jump."""
    fuse_init: Literal["unit", "torch"] = "unit"
    """`unit` starts the joined values at an RMS of about 1. The authors' `torch` starts them at
    0.2."""
    envelope: Literal["cosine", "polynomial"] = "cosine"
    """How edges and attention fade at their cutoffs"""
    norm_eps: float = Field(1e-4, ge=0)
    """A small number added under the square root in a tensor's length. With 0, the forces jump at
    sites of cubic symmetry."""
    idle_weights: bool = False
    """Whether to keep the weights that cannot affect the energy, which the authors count among
    their parameters"""

    @model_validator(mode="after")
    def check_combination(self) -> Self:
        if self.channels % self.heads:
            raise ValueError(
                f"channels ({self.channels}) must be a multiple of heads ({self.heads})"
            )
        if self.bond_radii and not 0 < self.bond_radii[0] < self.bond_radii[1] <= self.cutoff:
            raise ValueError("bond_radii must be two rising lengths, up to the cutoff")
        if self.edge_budget is not None:
            if self.attention != "dense" or self.body_order != 4:
                raise ValueError("edge_budget applies to attention=dense with body_order=4 only")
            if not re.fullmatch(r"[1-9]\d*|\d+(\.\d+)?N", str(self.edge_budget)):
                raise ValueError(
                    "edge_budget must be a count, or a multiple of the atoms such as 3N"
                )
        return self

    @property
    def budget(self) -> tuple[int, float]:
        """The dense form's number of bond slots, as a constant and a factor on the atom count."""
        text = str(self.edge_budget or DEFAULT_BUDGET)
        return (0, float(text[:-1])) if text.endswith("N") else (int(text), 0.0)

    @property
    def isolated_only(self) -> str:
        return "attention=dense" if self.attention == "dense" else ""

    def training_defaults(self) -> dict[str, Any]:
        return unscaled_learning_rate(self.channels)

    def paper_recipe(self) -> dict[str, Any]:
        """For MD22. The authors list an energy weight of 0.05, but 95% of their energy loss is a
        running average that has no gradient."""
        return {
            "epochs": 3000,
            "patience": 600,
            "plateau_floor": 1e-7,
            "optimizer": "adam",
            "learning_rate": 1e-4,
            "warmup_steps": 1000,
            "plateau_patience": 30,
            "batch_size": 4,
            "average_decay": 0,
            "energy_per_atom": False,
            "energy_weight": 0.0025,
            "force_weight": 0.95,
        }

    def hazards(self) -> list[str]:
        found = []
        if self.attention == "dense" and self.body_order == 4:
            found.append(
                "With attention=dense, the energy jumps when a bond enters or leaves the budget."
            )
        if self.fuse_act == "relu" and self.body_order == 4:
            found.append("With fuse_act=relu, the forces jump where a unit switches on.")
        if self.norm_eps == 0 and self.equivariant:
            found.append("With norm_eps=0, the forces jump at sites of cubic symmetry.")
        return found

    def limits(self) -> list[str]:
        if self.attention == "local":
            return []
        return [
            "Dense attention is non-local: all atoms interact, however far apart. It suits one "
            "isolated molecule on one rank. For anything else, train with model.attention=local."
        ]
