"""The maps are invertible, their gradients are autograd's, and kernels stay exact under them."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.kernels.invariance import STEPS, is_invariant, on_both_targets, poor_mixture
from tests.support import sample, standard_normal
from torch_rgess.mixtures.tuning import HMCSettings, Tuning
from torch_rgess.storage.records import mixture_record, read_mixture
from torch_rgess.transforms.bending import Bending
from torch_rgess.transforms.rescaling import AxisRescaling, GaussianRescaling
from torch_rgess.transforms.transform import Transform, carried, carried_gradients


def bending(dim):
    """Each coordinate follows the square of the last, and its product with the first. Some draws pass the clamps."""
    axes, last = torch.eye(dim), torch.arange(dim - 1).repeat(2)
    parents = axes[:, torch.cat([last, 0 * last])]
    powers = torch.tensor([2.0, 1.0, 0.0, 1.0]).repeat_interleave(dim - 1)
    frames = torch.tensor([[0.2], [1.5], [-1.0], [1.2]]).expand(4, len(powers))
    return Bending(parents, powers, frames, 0.4 * torch.randn(len(last), 1) * axes[last + 1], dim - 1)


def rescaling(dim):
    others, slopes = torch.arange(dim) > 0, torch.tensor([[0.6], [-0.2]]) * (1 + 0.2 * torch.randn(2, dim))
    return AxisRescaling(torch.tensor([0]), torch.tensor([[0.3], [2.0]]), slopes * others, 0.1 * others)


def gaussian_rescaling(dim):
    basis, precisions, pulls = torch.eye(dim), 0.3 + torch.rand(2, dim), 0.3 * torch.randn(2, dim)
    basis[1:, 1:] = torch.linalg.qr(torch.randn(dim - 1, dim - 1)).Q
    precisions[:, 0], pulls[:, 0], centres = torch.tensor([1.0, 0.0]), 0.0, 0.1 * (torch.arange(dim) > 0)
    return GaussianRescaling(torch.tensor([0]), torch.tensor([[0.3], [-0.8]]), precisions, pulls, centres, basis)


MAPS = {
    "bending": lambda dim: Transform(bending(dim)),
    "rescaling": lambda dim: Transform(None, rescaling(dim)),
    "Gaussian rescaling": lambda dim: Transform(None, gaussian_rescaling(dim)),
    "both": lambda dim: Transform(bending(dim), rescaling(dim)),
}
each_map = pytest.mark.parametrize("make", MAPS.values(), ids=MAPS)


def normal_with_gradient(z):
    return torch.cat([standard_normal(z)[:, None], -z], 1)


@each_map
@pytest.mark.parametrize("dim", [2, 5])
def test_the_inverse_the_volume_and_the_gradient_agree_with_autograd(make, dim):
    transform, y = make(dim), 2 * torch.randn(40, dim)
    z, added = transform.forward(y)
    jacobians = torch.func.vmap(torch.func.jacrev(lambda row: transform.forward(row[None])[0][0]))(y)
    values, back = torch.func.vjp(lambda y: transform.values(standard_normal, y), y)
    both = transform.values_and_gradients(normal_with_gradient, y)
    torch.testing.assert_close(transform.inverse(z), y)
    torch.testing.assert_close(added, jacobians.slogdet().logabsdet)
    torch.testing.assert_close(both, torch.cat([values[:, None], back(torch.ones(40))[0]], 1))

    other = MAPS["both"](dim)
    new, change = carried(y, transform, other)
    moved = torch.cat([(values + change)[:, None], carried_gradients(new, both[:, 1:], transform, other)], 1)
    torch.testing.assert_close(moved, other.values_and_gradients(normal_with_gradient, new))


@each_map
def test_a_stored_map_is_the_same_map(make):
    transform, y = make(3), torch.randn(8, 3)
    stored = read_mixture(mixture_record(poor_mixture().tuned(Tuning(transform=transform)))).tuning.transform
    assert stored.forward(y)[0].equal(transform.forward(y)[0])


@each_map
def test_a_map_has_no_host_read(make):
    transform = make(4).to(torch.device("meta"))
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert transform.values_and_gradients(normal_with_gradient, torch.empty(8, 4, device="meta")).shape == (8, 5)


@on_both_targets
@pytest.mark.parametrize(
    "name, gradients", [("bending", False), ("rescaling", False), ("Gaussian rescaling", False), ("both", True)]
)
def test_a_run_under_a_map_is_invariant_and_reports_the_plain_log_density(name, gradients, exact):
    def step(x):
        hmc = HMCSettings(torch.full((3,), 0.4), 3, 0.0, False) if gradients else None
        tuning = Tuning(hmc=hmc, transform=MAPS[name](2), transformed=poor_mixture())
        options = {"warmup_steps": 0, "num_samples": STEPS // 3, "mixture": poor_mixture().tuned(tuning)}
        result = sample(exact.log_prob, init=x, **options)
        torch.testing.assert_close(result.sample_stats["log_prob"][:, -1], exact.log_prob(result.draws[:, -1]))
        assert result.mixture.tuning.transform
        return result.draws[:, -1]

    assert is_invariant(step, exact)
