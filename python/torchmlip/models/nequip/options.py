from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from torchmlip.models.options import ModelOptions

Width = Annotated[int, Field(ge=1, le=2048)]

PRESETS: dict[str, dict[str, Any]] = {
    "small": {"channels": [32, 16, 16], "layers": 3},
    "medium": {"channels": [64, 32, 32], "layers": 4},
    "paper": {
        "channels": [128, 64, 32],
        "layers": 5,
        "parity": False,
        "envelope": "xplor",
        "zbl": False,
        "density_scale": None,
    },
}
WITHOUT_PARITY = (
    "The model has no mirror symmetry (parity: false), so a structure and its mirror image get "
    "slightly different energies."
)


class NequIPOptions(ModelOptions):
    channels: list[Width] = Field(min_length=1, max_length=5)
    """The number of features for each degree, as in `[64, 32, 16]`, or one number for all.
    Multiples of 16 are the most efficient."""
    hidden_l: int | None = Field(None, ge=0, le=4, exclude=True)
    """The highest degree of the features. `channels` is cut to that, or its last number is
    repeated."""
    l_max: int = Field(ge=0, le=4)
    """The highest degree of the spherical harmonics of the edges. By default it is that of the
    features."""
    layers: int = Field(ge=1, le=16)
    """The number of layers. Each carries information one cutoff further."""
    parity: bool = True
    """false allows every coupling, and gives up [mirror symmetry](nequip.md#parity)"""
    pseudo_tensors: bool = False
    """With `parity`: features of both parities for each degree"""
    bias: bool = False
    """Whether the scalars get biases, before and after each convolution"""
    n_radial: int = Field(8, ge=1, le=64)
    """The number of Bessel functions in the radial basis"""
    radial_widths: list[Width] = Field([64, 64], min_length=1, max_length=8)
    """The sizes of the hidden layers in the radial networks"""
    envelope: Literal["polynomial", "xplor"] = "polynomial"
    """How the edges fade out. `xplor` leaves them whole until `switch_width` before the cutoff."""
    envelope_order: int = Field(6, ge=1, le=20)
    """The order of the `polynomial` envelope"""
    switch_width: float = Field(0.5, ge=0.01)
    """The width of the `xplor` envelope, in Å"""
    density_scale: float | None = Field(0.5, gt=0)
    """Before training, each convolution's sums are scaled to this RMS. null turns that off."""

    @classmethod
    def expanded(cls, given: dict[str, Any], preset: Mapping[str, Any]) -> dict[str, Any]:
        values = {**preset, **given}
        channels, highest = values.get("channels"), values.get("hidden_l")
        if isinstance(channels, int):
            channels = [channels] * len(preset.get("channels", [0]))
        if isinstance(channels, list) and channels:
            is_spelled_out = isinstance(given.get("channels"), list)
            if isinstance(highest, int) and 0 <= highest <= 4 and not is_spelled_out:
                channels = (channels + channels[-1:] * 4)[: highest + 1]
            values = {"l_max": min(len(channels) - 1, 4), **values, "channels": channels}
        return values

    @model_validator(mode="after")
    def check_consistency(self) -> Self:
        highest = len(self.channels) - 1
        if self.hidden_l not in (None, highest):
            raise ValueError(f"hidden_l is {self.hidden_l}, but channels ends at degree {highest}")
        if highest > self.l_max:
            raise ValueError(f"channels has degree {highest}, which exceeds l_max ({self.l_max})")
        if self.pseudo_tensors and not self.parity:
            raise ValueError("pseudo_tensors needs parity")
        if self.envelope == "xplor" and self.switch_width >= self.cutoff:
            raise ValueError(f"switch_width must be below the cutoff ({self.cutoff:g})")
        return self

    @property
    def switch_start(self) -> float:
        """0 for the polynomial."""
        return self.cutoff - self.switch_width if self.envelope == "xplor" else 0.0

    @property
    def fine_tuning_share(self) -> float:
        return 0.5

    def limits(self) -> list[str]:
        # Two layers end in products of two tensors, which no mirror changes.
        has_odd_paths = not self.parity and self.layers > 2 and len(self.channels) > 1
        return [WITHOUT_PARITY] * has_odd_paths
