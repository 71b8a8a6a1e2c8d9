"""The screened nuclear repulsion of Ziegler, Biersack and Littmark (1985)."""

import torch
from ase.data import atomic_numbers
from ase.units import Bohr, Hartree
from torch import Tensor, nn

from torchmlip.ops.envelope import envelope
from torchmlip.ops.library import keep_constants
from torchmlip.plan.formulas import Arrays, Formula

# Amplitudes, then decays.
SCREENING = [[0.18175, 0.50986, 0.28022, 0.02817], [3.19980, 0.94229, 0.40290, 0.20162]]


def zbl_factors(elements: list[str]) -> tuple[Tensor, Tensor]:
    """By element: a factor of the strength, and a summand of the inverse screening length."""
    charges = torch.tensor([atomic_numbers[name] for name in elements], dtype=torch.float64)
    return (0.5 * Hartree * Bohr) ** 0.5 * charges, charges**0.23 / 0.46850


def zbl_constants(elements: list[str]) -> Tensor:
    """[elements, elements, 2]: half of Z Z' e² in eV Å, and the inverse screening length."""
    charges, rates = zbl_factors(elements)
    return torch.stack([charges[:, None] * charges, rates[:, None] + rates], -1)


class ZBL(nn.Module):
    """An edge's half of the repulsion, faded out towards the cutoff."""

    by_pair: Tensor
    screening: Tensor

    def __init__(self, elements: list[str], cutoff: float) -> None:
        super().__init__()
        self.elements, self.cutoff = elements, cutoff
        screening = torch.tensor(SCREENING, dtype=torch.float64)
        keep_constants(self, by_pair=zbl_constants(elements), screening=screening)

    def formula(self, arrays: Arrays) -> Formula:
        """[elements, elements, 3]: the range, and then `by_pair`."""
        charges, rates = (arrays.by_element(x[:, None]) for x in zbl_factors(self.elements))
        strengths = charges.contract("ak,bk->abk", charges)
        ranges = strengths * 0.0 + self.cutoff
        return ranges.joined(2, strengths).joined(2, rates.add("ak,bk->abk", rates))

    def forward(self, lengths: Tensor, constants: Tensor) -> tuple[Tensor, Tensor]:
        """The energies and their slopes, given the edges' entries of `by_pair`."""
        decays = constants[:, 1:] * self.screening[1]
        terms = self.screening[0] * torch.exp(-decays * lengths[:, None])
        coulomb = constants[:, 0] / lengths
        bare = coulomb * terms.sum(1)
        bare_slopes = -coulomb * (terms * decays).sum(1) - bare / lengths
        x = (lengths / self.cutoff).clamp(max=1.0)
        fading, fading_slopes = envelope(x), -105 / self.cutoff * (x * x * (1 - x)) ** 2
        return bare * fading, bare_slopes * fading + bare * fading_slopes
