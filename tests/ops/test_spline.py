import numpy as np
import torch
from scipy.interpolate import BSpline
from torchmlip.ops.spline import interpolation, spline_basis


def test_the_basis_equals_scipys():
    lengths = torch.linspace(0, 2.999, 50).double()
    expected = BSpline.design_matrix(lengths.numpy(), np.arange(-5, 12) * 0.5, 5).toarray()
    np.testing.assert_allclose(spline_basis(lengths, 6, 3.0), expected, atol=1e-14)


def test_the_error_falls_with_the_sixth_power_of_the_spacing():
    def function(lengths):
        return torch.cos(3 * lengths) * (1 - lengths / 4) ** 3

    def error(intervals):
        samples, matrix = interpolation(intervals, 4.0)
        lengths = torch.linspace(0, 4, 1001).double()
        fitted = spline_basis(lengths, intervals, 4.0) @ matrix @ function(samples)
        return float((fitted - function(lengths)).abs().max())

    assert error(64) < 1e-8
    assert error(64) / error(128) > 40


def test_any_table_fades_smoothly_at_the_cutoff():
    _, matrix = interpolation(16, 4.0)
    near = spline_basis(torch.tensor([4 - 1e-2, 4 - 1e-3, 4.0]).double(), 16, 4.0) @ matrix.sum(1)
    assert 900 < near[0] / near[1] < 1100  # as the third power of the distance
    assert near[2] == 0


def test_a_table_needs_no_samples_in_the_intervals_that_it_skips():
    samples, matrix = interpolation(64, 4.0, skipped=16)
    lengths = torch.linspace(1, 4, 500).double()
    fitted = spline_basis(lengths, 64, 4.0) @ matrix @ (4 - samples) ** 5
    assert samples.min() == 1
    np.testing.assert_allclose(fitted, (4 - lengths) ** 5, atol=1e-10)
