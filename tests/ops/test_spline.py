import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline
from torchmlip.ops.envelope import xplor_switch
from torchmlip.ops.spline import Knots, interpolation, spline_basis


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


def slope_error(knots, function):
    samples, matrix = knots.interpolation()
    lengths = torch.linspace(0.01, 3.999, 2001).double().requires_grad_()
    errors = knots.basis(lengths) @ matrix @ function(samples) - function(lengths)
    return float(torch.autograd.grad(errors.sum(), lengths)[0].abs().max())


def test_a_joint_follows_a_switch_whose_curvature_jumps():
    def function(lengths):
        return torch.cos(2 * lengths) * xplor_switch(lengths, 3.37, 4.0)

    assert slope_error(Knots(128, 4.0, joint=3.37, zeros=2), function) < 1e-5
    assert slope_error(Knots(128, 4.0), function) > 1e-2


@pytest.mark.parametrize("joint", [0.0, 1.0])
def test_a_table_need_not_vanish_at_the_cutoff(joint):
    assert slope_error(Knots(64, 4.0, joint, zeros=0), torch.cos) < 1e-7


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
