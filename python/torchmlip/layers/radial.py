"""Radial bases. Each maps lengths [...] to [..., size]."""

import math

import torch
from torch import Tensor, nn

from torchmlip.ops.envelope import envelope
from torchmlip.ops.library import keep_constants


def bessel(lengths: Tensor, frequencies: Tensor, cutoff: float) -> Tensor:
    """Without an envelope. The frequencies are in 1/Å."""
    lengths = lengths.clamp(min=1e-10)[..., None]  # tables start at zero
    return torch.sin(frequencies * lengths) * (math.sqrt(2 / cutoff) / lengths)


def bessel_frequencies(size: int, cutoff: float) -> Tensor:
    return torch.arange(1, size + 1).double() * (math.pi / cutoff)


def smoothed_amplitudes(frequencies: Tensor, smoothing_length: float) -> Tensor:
    """Small for half waves shorter than that length, so only the frames can ask for ripples."""
    amplitudes = 1 / (1 + (frequencies * smoothing_length / math.pi) ** 3)
    return amplitudes / amplitudes[0]


class BesselBasis(nn.Module):
    """Zero from the cutoff on."""

    frequencies: Tensor
    amplitudes: Tensor

    def __init__(self, size: int, cutoff: float, smoothing_length: float = 0.0) -> None:
        super().__init__()
        self.cutoff = cutoff
        frequencies = bessel_frequencies(size, cutoff)
        amplitudes = smoothed_amplitudes(frequencies, smoothing_length)
        keep_constants(self, frequencies=frequencies, amplitudes=amplitudes)

    def forward(self, lengths: Tensor) -> Tensor:
        fading = envelope(lengths / self.cutoff)[..., None]
        return bessel(lengths, self.frequencies, self.cutoff) * self.amplitudes * fading


class ExponentialBernsteinBasis(nn.Module):
    """Zero from the cutoff on."""

    powers: Tensor
    binomials: Tensor

    def __init__(self, size: int, cutoff: float) -> None:
        super().__init__()
        self.cutoff = cutoff
        # softplus of this is the decay rate, which starts at 0.5 per Å.
        self.rate = nn.Parameter(torch.tensor(math.log(math.expm1(0.5)), dtype=torch.float64))
        binomials = [float(math.comb(size - 1, k)) for k in range(size)]
        keep_constants(
            self,
            powers=torch.arange(size).double(),
            binomials=torch.tensor(binomials, dtype=torch.float64),
        )

    def forward(self, lengths: Tensor) -> Tensor:
        lengths = lengths.clamp(min=1e-10)[..., None]
        exponent = -torch.nn.functional.softplus(self.rate) * lengths
        logarithm = self.powers.flip(0) * exponent + self.powers * torch.log(-torch.expm1(exponent))
        squared = (lengths / self.cutoff).clamp(max=0.9995) ** 2  # the bump underflows to 0 there
        return self.binomials * torch.exp(logarithm - squared / (1 - squared))


class GaussianBasis(nn.Module):
    """Evenly spaced from 0 to the cutoff, each as wide as the spacing, and without an envelope."""

    centers: Tensor

    def __init__(self, size: int, cutoff: float) -> None:
        super().__init__()
        self.width = cutoff / (size - 1)
        keep_constants(self, centers=torch.arange(size).double())

    def forward(self, lengths: Tensor) -> Tensor:
        exponent = -0.5 * (lengths[..., None] / self.width - self.centers).square()
        return exponent.clamp(min=-40.0).exp()  # subnormal numbers are slow
