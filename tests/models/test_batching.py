"""Ordinary code runs batched, and what cannot says where and why."""

import math
import random
import re

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.ops import special
from scipy import stats

import torch_rgess as rg
from tests.support import assert_evidence, assert_mean, assert_moments, sample
from torch_rgess.targets.density import Density

X = [0.5, 1.2, 2.0, 0.3]


def with_mean(mean):
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mean(a), 1.0).expand([4]).to_event(1), obs=torch.ones(4))

    return rg.PyroTarget(model)


def added(a):
    out = 2 * torch.tensor(X)
    out += a
    out *= a
    return out


def filled(a):
    out = torch.tensor(X).clone()
    out[1] = a
    out[2:] += out[1]
    return out


def through_views(a):
    out = torch.from_numpy(np.zeros((2, 2)))
    earlier = out.view(4)
    for index in range(2):
        out[index][0] = a
    out.diagonal().add_(a.square())
    out.data[0, 1] = 7.0
    return earlier


def counted(a):
    index = torch.zeros(4, dtype=torch.long)
    index[0] = (a > 0).long()
    return torch.tensor(X)[index] + a


def clipped(a):
    out = a * torch.tensor(X)
    out[out < 0.2] = 0.0
    return out.clamp_(max=1.5)


def a_constant_buffer(a):
    size = torch.zeros(())
    size += 3
    return a * size.item()


@pytest.mark.parametrize("mean", [added, filled, through_views, counted, clipped, a_constant_buffer])
def test_writes_in_place_are_batched(mean):
    target, z = with_mean(mean).bind_model(None, None), torch.randn(9, 1)
    truth = torch.stack([-((1 - mean(a)).square().expand(4).sum() + a**2) / 2 for a in z[:, 0]])
    density = Density(target)
    assert not target.pointwise and torch.allclose(density(z), truth - 2.5 * math.log(2 * math.pi))
    slope = (density(z + 1e-7) - density(z - 1e-7)) / 2e-7
    assert torch.allclose(density.value_and_gradient(z)[1][:, 0], slope, atol=1e-4) and isinstance(
        special._SafeLog, type
    )


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda a: a if a > 0 else -a, r"a if a > 0.*branches on a latent\. torch.where"),
        (lambda a: math.exp(a), r"math.exp.*takes a Python number"),
        (lambda a: torch.tensor(np.sin(a.numpy())), r"np.sin.*out of torch"),
        (lambda a: (v := a * torch.tensor(X))[v > 0.5].sum(), r"v > 0.5.*picks elements"),
        (lambda a: a + 0 * torch.randn(()), r"torch.randn.*draws random numbers"),
    ],
)
def test_the_slow_path_names_the_line_and_the_cause(mean, message):
    target = with_mean(mean).bind_model(None, None)
    assert target.pointwise and re.search(rf"test_batching.py, line \d+ .*{message}", target.notice)


def test_a_slow_density_names_the_line_of_its_site():
    def model():
        pyro.sample("y", dist.Stable(1.5, 0.0, loc=pyro.sample("a", dist.Normal(0.0, 1.0))), obs=torch.ones(()))

    notice = rg.PyroTarget(model).bind_model(None, None).notice
    assert re.search(r"density of site 'y', at .*test_batching.py, line \d+ \(`pyro.sample", notice)


@pytest.mark.parametrize("slow", [False, True])
def test_explicit_validation_rejects_its_row(slow):
    def model():
        s = pyro.sample("s", dist.Normal(0.0, 1.0))
        pyro.factor("none", 0 * dist.Normal(0.0, s - 0.5, validate_args=True).scale * (float(s) if slow else 1))

    target = rg.PyroTarget(model).bind_model(None, None)
    assert target.pointwise == slow
    assert target.log_prob(torch.tensor([[0.4], [0.6]])).isnan().tolist() == [True, False]
    if not slow:
        assert_evidence(sample(rg.PyroTarget(model), num_samples=20), math.log(math.erfc(0.5**1.5) / 2))


def overwritten(a):
    a += 1
    return a


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda a: a + torch.randn(()), r"differs between two executions.*torch.randn.*draws random numbers"),
        (lambda a: a + random.Random().gauss(0, 3), "differs between two executions"),
        (lambda a: torch.nn.Dropout()((a + 3).expand(4)), r"differs between two executions.*\.eval\(\)"),
        (overwritten, "site 'a' in place"),
        (lambda a: np.ones((4, 2)) @ a.expand(2), "Make them tensors"),
        (lambda a: a.expand(3), None),
    ],
)
def test_faulty_models_get_advice(mean, message):
    with pytest.raises(rg.InputError if message else RuntimeError, match=message):
        sample(with_mean(mean))


@pytest.mark.parametrize("convert", [np.array, pd.Series, list, np.ma.masked_invalid])
@pytest.mark.parametrize("family", [dist.Normal, dist.Gamma])
def test_data_that_are_not_tensors_work_or_get_advice(convert, family):
    def bound(y):
        def model():
            pyro.sample("y", family(pyro.sample("a", dist.HalfNormal(1.0)), 1.0).expand([4]).to_event(1), obs=y)

        return rg.PyroTarget(model).bind_model(None, None)

    try:
        target, z = bound(convert(X)), torch.randn(3, 1)
    except rg.InputError as error:
        assert "site 'y'" in str(error) and "torch.tensor(" in str(error)
    else:
        assert not target.pointwise and torch.allclose(target.log_prob(z), bound(torch.tensor(X)).log_prob(z))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_filter_that_rounding_ruins_far_in_a_tail(dtype):
    """The truth is by quadrature, over the covariance of the whole series."""
    y, t = torch.tensor([0.1, 0.5, 0.2, 0.9, 1.3, 0.8, 0.4, 0.7]), torch.arange(1.0, 9)
    grid = torch.cartesian_prod(*[torch.linspace(-7, 3, 90)] * 2)
    q2, r2 = (2 * grid).exp().T[..., None, None]
    marginal = dist.MultivariateNormal(0 * t, 1 + q2 * torch.minimum(t, t[:, None]) + r2 * torch.eye(8))
    weights = (marginal.log_prob(y) - (grid + 1).square().sum(1) / 2).softmax(0)

    def model(y):
        q, r = (pyro.sample(name, dist.LogNormal(-1.0, 1.0)) for name in "qr")
        first, step, error = (dist.Normal(torch.zeros(1), scale).to_event(1) for scale in (1.0, q, r))
        pyro.sample("y", dist.GaussianHMM(first, torch.eye(1), step, torch.eye(1), error, duration=8), obs=y[:, None])

    torch.set_default_dtype(dtype)
    result = sample(rg.PyroTarget(model, y.to(dtype)), num_samples=40)
    assert_moments(result.draws.log(), weights @ grid, weights @ (grid - weights @ grid).square())
    assert result.converged


def singular():
    pyro.sample("a", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(torch.zeros(4), pyro.sample("loose", dist.HalfNormal(1.0))), obs=torch.zeros(4))


def poisson_like():
    """The data fit any large count, and the prior has much of its mass where float32 loses the density."""
    loose, y = pyro.sample("loose", dist.LogNormal(4.0, 5.0)), torch.tensor([3.0, 4, 5, 6, 7] * 40)
    pyro.sample("y", dist.NegativeBinomial(loose, logits=(5 / loose).log()), obs=y)


def test_mass_where_only_float32_loses_the_density_is_sampled():
    torch.set_default_dtype(torch.float32)
    result = sample(rg.PyroTarget(poisson_like), num_samples=20, exploration=0.3)
    logs = np.linspace(-3, 34, 2000)
    size = np.exp(logs.clip(max=18))[:, None]  # beyond which the likelihood is Poisson's
    fit = 40 * stats.nbinom.logpmf(np.arange(3, 8), size, size / (size + 5)).sum(1) + stats.norm.logpdf(logs, 4, 5)
    assert_mean(result.draws.log(), np.average(logs, weights=np.exp(fit - fit.max())))
    assert result.converged


def test_mass_where_the_density_cannot_be_computed_names_its_site():
    torch.set_default_dtype(torch.float32)
    result = sample(rg.PyroTarget(singular), num_samples=20, exploration=0.3)
    assert not result.converged and any("values of loose beyond" in each for each in result.warnings)
