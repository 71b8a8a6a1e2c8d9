from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from torchmlip.models.options import (
    FORCE_LED_LOSS,
    OPEN_END,
    ModelOptions,
    before_steadying,
    steadied,
)

PRESETS: dict[str, dict[str, Any]] = {
    "small": {"channels": 32, "layers": 3, "n_radial": 20},
    "medium": {"channels": 128, "layers": 4, "n_radial": 32},
    "paper": {
        "channels": 512,
        "layers": 4,
        "n_radial": 128,
        "forces": "direct",
        "max_neighbors": 50,
        "zbl": False,
    },
}
PAPER_LOSS = {"loss": "mae", **FORCE_LED_LOSS}

Cap = Annotated[int | None, BeforeValidator(lambda value: None if value == "none" else value)]


class LEIGNNOptions(ModelOptions):
    channels: int = Field(ge=2, le=2048)
    """The number of scalars, and of vectors, of each atom. Multiples of 16 are the most
    efficient."""
    layers: int = Field(ge=1, le=12)
    """The number of layers. Each carries information one cutoff further."""
    n_radial: int = Field(ge=2, le=256)
    """The number of Gaussians in the radial basis"""
    update: Literal["nmu", "painn"] = "nmu"
    """`nmu` is the paper's new [update](leignn.md#the-equations), and `painn` that of PaiNN"""
    global_node: bool = Field(True, alias="global")
    """Whether to use the global node, which is [not
    local](leignn.md#the-global-node-is-not-local)"""
    forces: Literal["gradient", "direct"] = "gradient"
    """The gradient of the energy, or [direct forces](leignn.md#direct-forces), which do not
    conserve the energy"""
    max_neighbors: Cap = Field(None, ge=1)
    """Keep only this many nearest neighbours, and any that tie with the last (within 0.01 Å² of its
    squared distance). The energy then jumps when two swap places."""
    norm_eps: float = Field(1e-4, gt=0)
    """A small number added under the square root in a vector's length. Without it, the energy has a
    kink at sites of cubic symmetry."""

    @property
    def conservative(self) -> bool:
        return self.forces == "gradient"

    def training_defaults(self) -> dict[str, Any]:
        """A sudden rise of the energy weight upsets it for the rest of a long training."""
        steady = steadied(self.channels) | {"late_energy_factor": 1.0}
        return steady | (PAPER_LOSS if self.preset == "paper" else {})

    def former_training_defaults(self, version: float) -> dict[str, Any]:
        former = before_steadying(self.channels, version)
        rose = former and self.preset != "paper"
        return former | ({"late_energy_factor": 5.0} if rose else {})

    def paper_recipe(self) -> dict[str, Any]:
        """For dynamics."""
        return (
            PAPER_LOSS
            | OPEN_END
            | {
                "learning_rate": 5e-4,
                "batch_size": 32,
                "gradient_clip": 100,
                "average_decay": 0.999,
                "patience_unit": "steps",
                "plateau_patience": 12_500,
                "plateau_floor": 5e-5,
                "patience": 25_000,
            }
        )

    def hazards(self) -> list[str]:
        found = super().hazards()
        if self.max_neighbors is not None:
            found.append(
                f"With max_neighbors={self.max_neighbors}, the energy jumps when two atoms swap "
                "places as the last neighbour kept."
            )
        return found

    def limits(self) -> list[str]:
        if not self.global_node or self.layers == 1:
            return []
        return [
            "The global node makes this model non-local: each atom feels the mean of the whole "
            "structure, so distant parts interact, and added solvent or surfaces change all "
            "forces. Use it on systems like the training frames, or train with model.global=false."
        ]
