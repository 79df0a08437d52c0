"""Running the model again: forecasts, replicates, pointwise log-likelihoods, and the refusal of a changed model."""

import math
import shutil

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torch_rgess as rg
from tests.results.line import MEAN, SMALL, VARIANCE, X, Y, fit, line
from tests.support import assert_mean, assert_moments, sample
from torch_rgess.support import memory

AGAIN = [
    lambda result: result.predict(X),
    lambda result: result.to_arviz(log_likelihood=True),
    lambda result: result.to_arviz(posterior_predictive=True),
    lambda result: result.subsample(100).get_samples(discrete=True),
]


def in_groups(values):
    """Predictions come chain by chain, so runs of neighbours are independent of each other."""
    return values.unflatten(0, (40, -1))


def test_a_forecast_has_the_posterior_predictive_moments_and_leaves_torchs_seed_alone():
    result, new = fit(), torch.tensor([10.0, 20.0, 30.0, 40.0])
    state = torch.get_rng_state()
    sites = result.predict(new, noise=2.0)
    assert torch.get_rng_state().equal(state) and sites["y"].equal(result.predict(new, noise=2.0)["y"])
    assert sites["y"].shape == (4000, 4) and torch.allclose(sites["mean"], sites["slope"][:, None] * new)
    assert_moments(in_groups(sites["y"]), MEAN * new, VARIANCE * new**2 + 4)
    assert result.predict()["y"].shape == (4000, 3) and len(result.subsample(5000).predict(new)["y"]) > 4900


def test_pyros_predictive_takes_the_latent_sites():
    latents = fit().get_samples(20, deterministic=False)
    predicted = pyro.infer.Predictive(line, latents)(torch.tensor([10.0, 20.0]))
    assert list(latents) == ["slope"] and torch.allclose(predicted["mean"][:, 0, 1], 20 * latents["slope"])


def test_a_time_series_goes_on_from_its_observations_and_new_sites_come_from_their_priors():
    def walk(y, ahead=0):
        drift, last = pyro.sample("drift", dist.Normal(0.0, 1.0)), 0.0
        for t in range(len(y) + ahead):
            last = pyro.sample(f"y{t}", dist.Normal(last + drift, 1.0), obs=y[t] if t < len(y) else None)

    sites = sample(rg.PyroTarget(walk, Y), **SMALL).predict(Y, ahead=2)
    drift, variance = Y[-1] / 4, 1 / 4
    assert_moments(in_groups(sites["y2"]), Y[1] + drift, 1 + variance)
    assert_moments(in_groups(sites["y4"]), Y[2] + 2 * drift, 2 + 4 * variance)


@pytest.mark.parametrize(
    ("family", "mean"),
    [
        (lambda p: dist.Bernoulli(p), 1),
        (lambda p: dist.Binomial(6, p), 6),
        (lambda p: dist.Poisson(p), 1),
        (lambda p: dist.Categorical(torch.stack([1 - p, p])), 1),
        (lambda p: dist.Beta(p, 1 - p), 1),
        (lambda p: dist.Gamma(p, 2.0), 0.5),
        (lambda p: dist.StudentT(9.0, p, 1.0), 1),
        (lambda p: dist.NegativeBinomial(p, 0.5), 1),
    ],
)
@pytest.mark.filterwarnings("error:The model cannot be run forward", "error:An output with")
def test_common_likelihoods_are_drawn_in_a_batch(family, mean):
    def model(count=0):
        p = pyro.sample("p", dist.Beta(4.0, 6.0))
        if count:
            pyro.sample("y", family(p).expand([count]).to_event(1))
            pyro.sample("fixed", family(torch.tensor(0.4)))

    sites = sample(rg.PyroTarget(model), **SMALL).predict(2)
    assert_mean(in_groups(sites["y"]), 0.4 * mean)
    assert_mean(in_groups(sites["fixed"]), 0.4 * mean)


def test_a_model_that_branches_on_what_it_draws_runs_draw_by_draw():
    def model(forecast=False):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        if forecast:
            pyro.deterministic("above", torch.tensor(float(pyro.sample("next", dist.Normal(level, 1.0)) > 0)))

    with pytest.warns(rg.SamplingWarning, match="once for each draw"):
        sites = sample(rg.PyroTarget(model), **SMALL).subsample(200).predict(True)
    assert sites["above"].bool().equal(sites["next"] > 0)


def test_discrete_latents_follow_the_posterior_for_the_same_rows_and_the_prior_for_new_ones():
    def model(count, y=None):
        gap = pyro.sample("gap", dist.Normal(20.0, 0.1))
        with pyro.plate("rows", count):
            side = pyro.sample("side", dist.Bernoulli(0.3))
            pyro.sample("y", dist.Normal(gap * side, 1.0), obs=y)

    result = sample(rg.PyroTarget(model, 2, torch.tensor([0.0, 20.0])), **SMALL)
    assert (result.predict(2)["side"] == torch.tensor([0.0, 1.0])).all()
    assert_mean(in_groups(result.predict(3)["side"]), 0.3)


def test_a_latent_site_of_another_shape_is_refused():
    def model(groups):
        pyro.sample("effect", dist.Normal(0.0, 1.0).expand([groups]).to_event(1))

    with pytest.raises(rg.InputError, match=r"'effect' was fitted with shape \[2\].*another name"):
        sample(rg.PyroTarget(model, 2), **SMALL).predict(3)


def test_arviz_gets_replicates_labels_and_the_evidence():
    result = fit()
    data = result.to_arviz(posterior_predictive=True, coords={"day": list("abc")}, dims={"y": ["day"], "mean": "day"})
    assert_moments(torch.tensor(data.posterior_predictive.y.sel(day="c").values), 3 * MEAN, 9 * VARIANCE + 0.25)
    assert data.observed_data.y.sel(day="b") == 3.9 and data.posterior["mean"].dims == ("chain", "draw", "day")
    assert data.posterior.attrs["log_evidence_error"] == result.log_evidence_error
    assert az.plot_ppc(data, num_pp_samples=3).get_lines()
    for options, words in [({"dims": {"z": ["a"]}}, "sites are"), ({"coords": {"rows": [1]}}, "1 labels for 'rows'")]:
        with pytest.raises(rg.InputError, match=words):
            result.to_arviz(**options)


def test_loo_from_a_functions_blobs_is_that_of_the_model():
    def log_prob(b):
        pointwise = stats.norm.logpdf(Y.numpy(), b * X.numpy(), 0.5)
        return pointwise.sum(1) + stats.norm.logpdf(b[:, 0], 0, 10), 2 * b, pointwise

    result = sample(rg.NumpyTarget(log_prob, vectorize=True), 1, **SMALL)
    data = result.to_arviz(log_likelihood=slice(1, None))
    assert np.allclose(data.log_likelihood.y, dist.Normal(result.draws * X, 0.5).log_prob(Y))
    assert math.isfinite(az.loo(data).elpd_loo)
    with pytest.raises(rg.InputError, match="as a blob"):
        sample(lambda x: -x.square().sum(1), 1, **SMALL).to_arviz(log_likelihood=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_model_that_changed_after_the_fit_is_refused(dtype):
    torch.set_default_dtype(dtype)
    noise, x, y = 0.5, X.to(dtype), Y.to(dtype)
    result = sample(rg.PyroTarget(lambda x: line(x, y, noise), x), **SMALL)
    for again in AGAIN:
        again(result)
    noise = 0.6
    for again in [*AGAIN, lambda result: result.extend(50)]:
        with pytest.raises(rg.InputError, match="has changed since the fit"):
            again(result)


def test_a_stored_run_takes_only_its_own_model_and_data(tmp_path):
    fit(output=rg.Output(folder=tmp_path, tensorboard=False))
    for again in AGAIN:
        again(rg.load(tmp_path, target=rg.PyroTarget(line, X.float(), Y.float())))
        for arguments in ((X, Y.flip(0)), (X.flip(0), Y), (X.flip(0), Y.flip(0))):
            with pytest.raises(rg.InputError, match="has changed since the fit"):
                again(rg.load(tmp_path, target=rg.PyroTarget(line, *arguments)))
    shutil.rmtree(tmp_path / "checkpoints")
    with pytest.warns(rg.SamplingWarning, match="no checkpoint"):
        rg.load(tmp_path, target=rg.PyroTarget(line, X, Y)).predict(X)


def test_what_would_not_fit_is_refused_at_once_with_the_way_out(monkeypatch):
    result = fit()
    monkeypatch.setattr(memory, "usable_memory", lambda _: 100_000)
    for view in (lambda each: each.to_arviz(log_likelihood=True), rg.Result.to_dataframe):
        with pytest.raises(rg.InputError, match="would need.*subsample"):
            view(result)
        view(result.subsample(400))
