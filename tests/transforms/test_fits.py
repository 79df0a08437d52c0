"""Fits to exact draws find the map that is there, and none where there is none."""

import pytest
import torch

from torch_rgess.transforms.transform import Transform
from torch_rgess.warmup.transforms.fit_bending import fit_bending
from torch_rgess.warmup.transforms.fit_rescaling import fit_rescalings

DRAWS = 3000


def log_volume(y):
    return float(y.T.cov().slogdet().logabsdet) / 2


def gradient_of(log_prob):
    return torch.func.grad(lambda z: log_prob(z).sum())


@pytest.mark.parametrize("dim", [3, 8])
def test_a_bending_undoes_generations_of_curves_in_any_order_of_the_coordinates(dim):
    y = 0.2 * torch.randn(DRAWS, dim)
    y[:, 0] *= 10
    z = y.clone()
    z[:, 1] += z[:, 0] ** 2
    z[:, 2] += z[:, 0] * z[:, 1] - z[:, 1] ** 2
    z = z[:, torch.randperm(dim)] + 100
    assert log_volume(fit_bending(z).inverse(z)) < log_volume(y) + 0.05 < log_volume(z) - 5


def test_a_bending_follows_a_ridge_along_no_coordinate():
    y = torch.randn(DRAWS, 6)
    z = (y + 10 * y[:, :1] ** 2 * torch.eye(6)[1]) @ torch.linalg.qr(torch.randn(6, 6)).Q
    bending = fit_bending(z)
    assert log_volume(bending.inverse(z)) < log_volume(y) + 0.1 < log_volume(z) - 2
    torch.testing.assert_close(bending.forward(bending.inverse(z)), z)


def test_no_map_is_fitted_to_correlated_or_skewed_draws():
    mixing = torch.randn(12, 12)
    z = torch.randn(DRAWS, 12) @ mixing
    assert fit_bending(z) is None and fit_bending(torch.rand(DRAWS, 12).log()) is None
    gradient = gradient_of(lambda z: -torch.linalg.solve(mixing, z, left=False).square().sum(1) / 2)
    assert not list(fit_rescalings(z, gradient(z), gradient))


@pytest.mark.parametrize("turned", [False, True])
def test_a_rescaling_opens_a_neck_further_down_than_the_draws_went(turned):
    axes = torch.linalg.qr(torch.randn(10, 10)).Q if turned else torch.eye(10)
    narrows = torch.arange(10) < 6

    def at(h):
        return torch.cat([3 + (torch.randn(len(h), 10) * (h * narrows).exp()) @ axes, h], 1)

    def log_prob(z):
        h = z[:, 10:]
        return -((z[:, :10] - 3) @ axes.T * (-h * narrows).exp()).square().sum(1) / 2 - 6 * h[:, 0] - h[:, 0] ** 2 / 2

    z, gradient = at(torch.randn(DRAWS, 1)), gradient_of(log_prob)
    rescaling = list(fit_rescalings(z, gradient(z), gradient))[turned]
    usual, deep = (Transform(None, rescaling).inverse(at(torch.full((500, 1), h)))[:, :10] for h in (0.0, -4.5))
    # Without it the widths would differ by e^4.5.
    assert (
        rescaling.scales.tolist() == [10]
        and ((deep - usual.mean(0)).square().mean(0) / usual.var(0)).log().abs().max() < 2
    )
