"""Centred models, which are sampled in other coordinates and handed back in their own."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_rgess as rg
from tests.support import Z, assert_mean, assert_moments, sample
from torch_rgess.models.handler import unvalidated

PRIORS = {
    "Normal": lambda mean, sd: dist.Normal(mean, sd).expand([3]).to_event(1),
    "LogNormal": lambda mean, sd: dist.LogNormal(mean, sd).expand([3]).to_event(1),
    "StudentT": lambda mean, sd: dist.StudentT(4.0, mean, sd).expand([3]).to_event(1),
    "Cauchy": lambda mean, sd: dist.Cauchy(mean, sd).expand([3]).to_event(1),
    "Laplace": lambda mean, sd: dist.Laplace(mean, sd).expand([3]).to_event(1),
    "matrix": lambda mean, sd: dist.MultivariateNormal(mean.expand(3), scale_tril=sd * torch.ones(3, 3).tril()),
}


@pytest.mark.parametrize("family", PRIORS)
def test_any_centring_is_a_change_of_variables(family):
    def model():
        mean, sd = pyro.sample("mean", dist.Normal(0.0, 1.0)), pyro.sample("sd", dist.HalfNormal(1.0))
        pyro.factor("data", -pyro.sample("effect", PRIORS[family](mean, sd)).sub(1).square().sum())

    plain = rg.PyroTarget(model).bind_model(None, None)
    assert plain.space.effects.tolist() == [False, False, True, True, True]
    shifted = plain.centred(torch.stack([3 * torch.rand(5), torch.randn(5), torch.randn(5), 1 + torch.rand(5)]))
    z = torch.randn(4, 5) / 2
    torch.testing.assert_close(shifted.unconstrain(shifted.constrain(z)), z)

    def to_plain(row):
        return plain.joint.unconstrain(shifted.joint.constrain(row))

    with unvalidated():
        volumes = torch.stack([torch.autograd.functional.jacobian(to_plain, row).slogdet().logabsdet for row in z])
    torch.testing.assert_close(shifted.log_prob(z), plain.log_prob(plain.unconstrain(shifted.constrain(z))) + volumes)
    torch.testing.assert_close(shifted.reported(z)[1], volumes)


def schools(y, sigma, prior):
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), prior()
    with pyro.plate("schools", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(mu, tau)), sigma), obs=y)


def by_quadrature(y, sigma, tau, log_prior):
    """Over an even grid of log tau, with mu and theta integrated out: the weights, and the log evidence."""
    y, variances = y.double(), sigma.double() ** 2 + tau[:, None] ** 2
    marginal = dist.LowRankMultivariateNormal(torch.zeros_like(y), torch.full_like(y, 5)[:, None], variances)
    terms = marginal.log_prob(y) + log_prior + (tau[1] / tau[0]).log().log()
    return terms.softmax(0), float(terms.logsumexp(0))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_centred_eight_schools_work_as_written(dtype):
    torch.set_default_dtype(dtype)
    y, sigma = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12]), torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
    target = rg.PyroTarget(schools, y, sigma, lambda: pyro.sample("tau", dist.HalfCauchy(5.0)))
    result = sample(target, num_samples=60)
    tau = torch.logspace(-7, 3, 100_000, dtype=torch.float64)
    weights, log_evidence = by_quadrature(y, sigma, tau, dist.HalfCauchy(5.0).log_prob(tau) + tau.log())
    for run in (result, sample(target, mixture=result.mixture, warmup_steps=20, num_samples=60, seed=1)):
        draws = run.get_samples(True)
        assert list(draws) == ["mu", "tau", "theta"] and run.converged and len(run.modes) == 1
        assert_mean(draws["tau"] > 5, weights[tau > 5].sum())
        assert_mean(draws["tau"] < 0.3, weights[tau < 0.3].sum())
        assert abs(run.log_evidence - log_evidence) < Z * run.log_evidence_error
    # The log-density that is reported is the model's own, on its plain unconstrained coordinates.
    plain = target.bind_model(None, None)
    expected = plain.log_prob(plain.unconstrain(result.draws[:, 0])).to(dtype)
    assert (result.sample_stats["log_prob"][:, 0] - expected).abs().median() < 1e-3
    with pytest.raises(rg.InputError, match="multilevel"):
        sample(lambda x: -x.square().sum(1), 10, mixture=result.mixture)


def test_many_groups_under_a_textbooks_vague_prior():
    sigma = torch.logspace(-0.5, 0.5, 80)
    y, prior = 2 + (1 + sigma**2).sqrt() * torch.randn(80), dist.Gamma(1e-3, 1e-3)
    target = rg.PyroTarget(schools, y, sigma, lambda: pyro.sample("precision", prior).rsqrt())
    result = sample(target, num_chains=128)
    tau = torch.logspace(-3, 2, 20_000)
    weights, log_evidence = by_quadrature(y, sigma, tau, prior.log_prob(tau**-2) + (2 * tau**-2).log())
    assert_mean(result.get_samples(True)["precision"].log() / -2, weights @ tau.log())
    assert result.converged and abs(result.log_evidence - log_evidence) < Z * result.log_evidence_error


def test_neals_funnel_has_no_data_at_all():
    def funnel():
        log_variance = pyro.sample("v", dist.Normal(0.0, 3.0))
        pyro.sample("x", dist.Normal(0.0, (log_variance / 2).exp()).expand([9]).to_event(1))

    result = sample(rg.PyroTarget(funnel), num_samples=40)
    assert_moments(result.get_samples(True)["v"], 0.0, 9.0)
    assert result.converged
