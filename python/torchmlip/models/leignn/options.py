from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from torchmlip.models.contract import ModelOptions, unscaled_learning_rate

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
PAPER_LOSS = {
    "loss": "mae",
    "energy_per_atom": False,
    "energy_weight": 0.001,
    "force_weight": 0.999,
    "late_energy_factor": 1.0,
}

Cap = Annotated[int | None, BeforeValidator(lambda value: None if value == "none" else value)]


class LEIGNNOptions(ModelOptions):
    channels: int = Field(ge=2, le=2048)
    layers: int = Field(ge=1, le=12)
    n_radial: int = Field(ge=2, le=256)
    update: Literal["nmu", "painn"] = "nmu"
    global_node: bool = Field(True, alias="global")
    forces: Literal["gradient", "direct"] = "gradient"
    max_neighbors: Cap = Field(None, ge=1)
    norm_eps: float = Field(1e-4, gt=0)

    @property
    def conservative(self) -> bool:
        return self.forces == "gradient"

    def training_defaults(self) -> dict[str, Any]:
        rate = unscaled_learning_rate(self.channels)
        return rate | (PAPER_LOSS if self.preset == "paper" else {})

    def paper_recipe(self) -> dict[str, Any]:
        """For dynamics. Its patience is 12,500 steps: 20 epochs of 20,000 frames."""
        return PAPER_LOSS | {
            "learning_rate": 5e-4,
            "batch_size": 32,
            "gradient_clip": 100,
            "average_decay": 0.999,
            "plateau_patience": 20,
        }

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
