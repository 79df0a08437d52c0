import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import torch_rgess as rg
from tests.support import assert_evidence, assert_moments, sample
from torch_rgess.targets.density import Density

SEEN = [True, True, False, True, False]
Y = [1.0, 2.0, math.nan, 3.0, math.nan]


def bound(model, *args):
    return rg.PyroTarget(model, *args).bind_model(None, None)


def test_obs_mask_imputes_the_missing_values_alone():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 5):
            pyro.sample("y", dist.LogNormal(mu, 1.0), obs=torch.tensor(Y).exp(), obs_mask=torch.tensor(SEEN))

    result, seen = sample(rg.PyroTarget(model), num_samples=30), torch.tensor([1.0, 2, 3])
    samples = result.get_samples(True)
    assert_moments(samples["mu"], 1.5, 0.25)
    assert_moments(samples["y"][..., [2, 4]].log(), 1.5, 1.25)
    assert_evidence(result, float(dist.MultivariateNormal(0 * seen, torch.eye(3) + 1).log_prob(seen) - seen.sum()))
    assert list(result.summary()) == ["mu", "y_unobserved[2]", "y_unobserved[4]", *(f"y[{i}]" for i in range(5))]
    assert not result.warnings
    assert Density(bound(model)).value_and_gradient(torch.randn(2, 3))[1].isfinite().all()


@pytest.mark.parametrize("latent", ["discrete", "simplex", "masked by its distribution"])
def test_masking_rows_is_removing_them(latent):
    def model(y, mask):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        own = latent == "masked by its distribution"
        with pyro.plate("rows", len(y)), poutine.mask(mask=True if own else mask):
            prior = dist.Dirichlet(torch.ones(3)) if latent == "simplex" else dist.Categorical(torch.ones(3))
            k = pyro.sample("k", prior.mask(mask) if own else prior)
            likelihood = dist.Normal(mu + (k[..., 0] if latent == "simplex" else k), 1.0)
            pyro.sample("y", likelihood.mask(mask) if own else likelihood, obs=y)

    y, seen = torch.tensor(Y), torch.tensor(SEEN)
    masked, removed = bound(model, y, seen), bound(model, y[seen], seen[seen])
    z = torch.randn(3, removed.dim)
    assert masked.dim == removed.dim and torch.allclose(masked.log_prob(z), removed.log_prob(z))
    assert masked.no_evidence is None and torch.allclose(masked.unconstrain(masked.constrain(z)), z)


def test_nothing_missing_and_missing_coin_flips():
    def model(family, seen):
        p = pyro.sample("p", dist.Beta(2.0, 2.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", family(p), obs=torch.ones(3), obs_mask=torch.tensor(seen))

    p = (z := torch.randn(4, 1))[:, 0].sigmoid()
    prior = (6 * p**2 * (1 - p) ** 2).log()
    assert torch.allclose(bound(model, dist.Exponential, [True] * 3).log_prob(z), prior + 3 * (p.log() - p))
    assert torch.allclose(bound(model, dist.Bernoulli, [True, False, True]).log_prob(z), prior + 2 * p.log())
    with pytest.raises(rg.InputError, match="poutine.mask in place of obs_mask"):
        bound(model, dist.Poisson, [True, False, True])


def test_a_masked_prior_that_the_data_use_is_flat():
    def model():
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 1.0).mask(torch.tensor([True, False])).to_event(1))
        pyro.sample("y", dist.Normal(beta, 1.0).to_event(1), obs=torch.tensor([4.0, 4.0]))

    result = sample(rg.PyroTarget(model), num_samples=20)
    assert_moments(result.draws, [2.0, 4.0], [0.5, 1.0])
    assert "'beta' is improper" in result.log_evidence_note


def test_a_gap_that_the_mask_misses_is_named():
    def model():
        likelihood = dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)), 1.0).expand([5])
        pyro.sample("y", likelihood.mask(torch.arange(5) != 2).to_event(1), obs=torch.tensor(Y))

    with pytest.raises(rg.InputError, match="'y' has 1 value"):
        bound(model)
