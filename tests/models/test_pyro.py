import itertools
import math

import arviz as az
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroParam, PyroSample
from torch.distributions import constraints

import torch_rgess as rg
from tests.seeds import torch_generator
from tests.support import assert_evidence, assert_mean, assert_moments, sample
from torch_rgess.targets.sites import split_sites

Y = [-1.2, 0.4, 2.5, 3.1, 2.2]


def bound(model, *args):
    return rg.PyroTarget(model, *args).bind_model(None, None)


def regression(y=None):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 5):
        pyro.deterministic("fitted", mu.expand(*mu.shape[:-1], 5) if mu.dim() else mu.expand(5), event_dim=0)
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y)


def supports():
    pyro.sample("simplex", dist.Dirichlet(torch.ones(3) * 2))
    pyro.sample("cholesky", dist.LKJCholesky(3, 2.0))
    ordered = pyro.sample("ordered", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
    pyro.factor("prior", -ordered.square().sum())
    pyro.sample("interval", dist.Uniform(-2.0, 5.0))
    pyro.sample("above", dist.Pareto(2.0, 3.0))


def plates_masks_and_scales():
    scale = pyro.sample("scale", dist.HalfCauchy(pyro.param("width", torch.tensor(2.0), constraints.positive)))
    with pyro.plate("outer", 2, dim=-2), pyro.plate("inner", 3, dim=-1):
        effect = pyro.sample("effect", dist.Normal(torch.zeros(2), scale).to_event(1))
        with poutine.scale(scale=0.3), poutine.mask(mask=torch.tensor([True, False, True])):
            pyro.sample("y", dist.Poisson(effect.sum(-1).exp()), obs=torch.ones(2, 3))
    for index in pyro.plate("loop", 2):
        pyro.sample(f"each_{index}", dist.Gamma(2.0, 1.0))


def centred():
    with pyro.plate("groups", 3):
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(1.0, 2.0)), 1.0))


class Network(PyroModule):
    def __init__(self):
        super().__init__()
        self.layer = PyroModule[torch.nn.Linear](2, 1)
        self.layer.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 2]).to_event(2))
        self.noise = PyroParam(torch.tensor(0.7), constraints.positive)

    def forward(self):
        pyro.sample("y", dist.Normal(self.layer(torch.ones(4, 2))[:, 0], self.noise).to_event(1), obs=torch.ones(4))


def mixture():
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2) * 3))
    means = pyro.sample("means", dist.Normal(torch.tensor([-1.0, 2.0]), 1.0).to_event(1))
    with pyro.plate("rows", 5):
        kind = pyro.sample("kind", dist.Categorical(weights))
        pyro.sample("y", dist.Normal(pyro.deterministic("own", means[kind], event_dim=0), 1.0), obs=torch.tensor(Y))


def hidden_markov(length=40):
    stay, state = pyro.sample("stay", dist.Beta(2.0, 2.0)), 0
    moves = torch.stack([torch.stack([stay, 1 - stay]), torch.stack([1 - stay, stay])])
    for step in pyro.markov(range(length)):
        state = pyro.sample(f"s{step}", dist.Categorical(moves[state]))
        pyro.sample(f"y{step}", dist.Normal(2.0 * state, 1.0), obs=torch.tensor(Y[step % 5]))


def filled_in_place():
    rate, level = pyro.sample("rate", dist.Normal(0.0, 1.0)), torch.zeros(5)
    for step in range(5):
        level[step] = rate * step
    pyro.sample("y", dist.Normal(level, 1.0).to_event(1), obs=torch.tensor(Y))


def nested_discretes():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    regime = pyro.sample("regime", dist.Bernoulli(0.4))
    with pyro.plate("rows", 2):
        count = pyro.sample("count", dist.Binomial(2, 0.2 + 0.5 * regime))
        pyro.sample("y", dist.Normal(mu + count, 1.0), obs=torch.tensor([0.4, 2.5]))


@pytest.mark.parametrize(
    "make",
    [
        lambda: supports,
        lambda: plates_masks_and_scales,
        lambda: poutine.condition(centred, {"y": torch.ones(3)}),
        lambda: poutine.reparam(poutine.condition(centred, {"y": torch.ones(3)}), {"x": LocScaleReparam(0.0)}),
        Network,
        lambda: filled_in_place,
        lambda: mixture,
        lambda: hidden_markov,
        lambda: nested_discretes,
    ],
)
def test_the_batched_density_is_pyros_own_potential(make, recwarn):
    pyro.clear_param_store()
    target = bound(model := make())
    z = torch.randn(3, target.dim)
    free = split_sites(z, target.joint.free_sites)
    start = init_to_value(values=split_sites(target.constrain(z)[0], target.columns.sites))
    potential = initialize_model(model, max_plate_nesting=2, init_strategy=start)[1]
    truth = torch.stack([-potential({name: value[row] for name, value in free.items()}) for row in range(3)])
    assert torch.allclose(target.log_prob(z), truth)
    assert torch.allclose(target.unconstrain(target.constrain(z)), z)
    starts = target.default_starts(8, torch_generator())
    assert len(starts.unique(dim=0)) == len(starts[:, 0].unique()) == 8
    assert not [each for each in recwarn if each.category is rg.SamplingWarning] and not target.pointwise


def test_model_calls_do_not_grow_with_the_chains():
    def calls(rows):
        counted = []
        target = bound(lambda: counted.append(1) or mixture())
        target.log_prob(target.default_starts(rows, torch.Generator()))
        return len(counted)

    assert calls(2) == calls(2000)


def test_supports_that_depend_on_a_latent():
    def model():
        low = pyro.sample("low", dist.Uniform(0.0, 4.0))
        pyro.sample("above", dist.Uniform(low, low + 1))
        pyro.sample("seen", dist.Pareto(low, 1.0), obs=torch.tensor(2.0))  # so low has density low / 2 on (0, 2)

    samples = sample(rg.PyroTarget(model)).get_samples(True)
    assert_moments(samples["low"], 4 / 3, 2 / 9)
    assert_moments(samples["above"] - samples["low"], 0.5, 1 / 12)


def test_constrained_sites_have_their_priors_moments():
    result = sample(rg.PyroTarget(supports))
    samples = result.get_samples(True)
    assert_mean(samples["simplex"], 1 / 3)
    assert_moments(samples["cholesky"][..., 1, 0], 0.0, 1 / 6)
    assert result.converged and not result.warnings
    assert math.isnan(result.log_evidence) and "improper" in result.log_evidence_note


def test_float32_results_feed_predictive_and_arviz():
    torch.set_default_dtype(torch.float32)
    y = torch.tensor(Y)
    result = sample(rg.PyroTarget(regression, y), num_chains=64, num_samples=60)
    assert_moments(result.get_samples(True)["mu"], sum(Y) / 6, 1 / 6)
    assert_evidence(result, float(dist.MultivariateNormal(torch.zeros(5), torch.eye(5) + 1).log_prob(y)))
    samples = result.get_samples()
    assert {name: (*value.shape, value.dtype) for name, value in samples.items()} == {
        "mu": (3840, torch.float32),
        "fitted": (3840, 5, torch.float32),
    }
    assert Predictive(regression, samples, parallel=True)()["y"].shape == (3840, 5)
    data = result.to_arviz(log_likelihood=True)
    assert data.posterior.fitted.dims == data.log_likelihood.y.dims == ("chain", "draw", "rows")
    assert data.observed_data.y.dims == ("rows",) and "lp" in data.sample_stats
    exact = dist.Normal((y.sum() - y) / 5, (1 + 1 / 5) ** 0.5).log_prob(y).sum()
    assert az.loo(data).elpd_loo == pytest.approx(float(exact), abs=0.2)  # its Monte Carlo error is about 0.04


def test_discrete_sites_are_drawn_from_their_joint_posterior():
    y, states, weights = torch.tensor([0.4, 2.5]), [], []
    for regime, *counts in itertools.product((0.0, 1.0), *[(0.0, 1.0, 2.0)] * 2):
        counts = torch.tensor(counts)
        prior = math.log(0.6 - 0.2 * regime) + dist.Binomial(2, 0.2 + 0.5 * regime).log_prob(counts).sum()
        weights.append(prior + dist.MultivariateNormal(counts, torch.eye(2) + 1).log_prob(y))
        states.append([regime, *counts, regime * counts[1]])
    result = sample(rg.PyroTarget(nested_discretes), num_samples=30)
    samples = result.get_samples(True, discrete=True)
    regime, counts = samples["regime"][..., None], samples["count"]
    assert_mean(
        torch.cat([regime, counts, regime * counts[..., 1:]], 2), torch.stack(weights).softmax(0) @ torch.tensor(states)
    )
    assert_evidence(result, float(torch.stack(weights).logsumexp(0)))


def test_a_mixtures_assignments_and_pointwise_likelihood(tmp_path):
    sample(rg.PyroTarget(mixture), num_chains=128, num_samples=20, output=rg.Output(folder=tmp_path, tensorboard=False))
    with pytest.raises(rg.InputError, match="target=rg.PyroTarget"):
        rg.load(tmp_path).get_samples(discrete=True)
    result = rg.load(tmp_path, target=rg.PyroTarget(mixture))
    assert set(result.get_samples()) == {"weights", "means"}
    samples = result.get_samples(True, discrete=True)
    parts = dist.Normal(samples["means"][..., None, :], 1.0).log_prob(torch.tensor(Y)[:, None])
    parts = parts + samples["weights"].log()[..., None, :]
    assert_mean(samples["kind"] - parts.softmax(-1)[..., 1], 0.0)
    assert torch.equal(samples["own"], samples["means"].gather(2, samples["kind"]))
    assert torch.allclose(
        torch.tensor(result.to_arviz(log_likelihood=True).log_likelihood.y.values), parts.logsumexp(-1)
    )


def test_a_branch_on_a_latent_takes_the_slow_path_with_one_warning():
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        if z > 0:
            pyro.factor("boost", torch.tensor(3.0).log())

    with pytest.warns(rg.SamplingWarning, match=r"test_pyro.py, line \d+ \(`if z > 0:`\)") as caught:
        result = sample(rg.PyroTarget(model), num_chains=64, num_samples=30, exploration=0.1)
    assert sum("cannot be batched" in str(each.message) for each in caught) == 1
    assert_mean(result.draws > 0, 0.75)


def test_a_branch_on_a_discrete_site_is_summed_state_by_state():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        shift = 2.0 if pyro.sample("coin", dist.Bernoulli(0.3)) else 0.0
        pyro.sample("y", dist.Normal(mu + shift, 1.0), obs=torch.tensor(1.0))

    with pytest.warns(rg.SamplingWarning, match="one discrete state"):
        samples = sample(rg.PyroTarget(model), num_samples=20).get_samples(True, discrete=True)
    assert_moments(samples["mu"], 0.2, 0.71)
    assert_mean(samples["coin"], 0.3)


def subsampled():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 5, subsample_size=2) as rows:
        pyro.sample("y", dist.Normal(mu, 1.0), obs=torch.tensor(Y)[rows])


def changing():
    if pyro.sample("z", dist.Normal(0.0, 1.0)) > 2:
        pyro.sample("extra", dist.Normal(0.0, 1.0))


def with_site(name, make, **options):
    return lambda: pyro.sample(name, make(pyro.sample("rate", dist.Gamma(2.0, 1.0))), **options)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (subsampled, "'rows' subsamples"),
        (changing, "'extra' appears"),
        (with_site("count", dist.Poisson), "'count'.*unbounded"),
        (with_site("bits", lambda _: dist.Bernoulli(torch.full((3,), 0.5)).to_event(1)), "'bits'.*pyro.plate"),
        (with_site("y", dist.Poisson, obs=torch.tensor(-1.0)), "'y'.*outside"),
        (with_site("rate", dist.Exponential), "two sample sites named 'rate'"),
        (lambda: pyro.sample("coin", dist.Bernoulli(0.5)), "no continuous latent"),
    ],
)
def test_unsupported_models_name_the_site(model, message):
    with pytest.raises(rg.InputError, match=message):
        sample(rg.PyroTarget(model))


def test_data_outside_the_support_with_a_finite_density_is_pointed_out():
    result = sample(rg.PyroTarget(with_site("y", dist.Poisson, obs=torch.tensor(1.5))), num_samples=20)
    assert_mean(result.draws, 3.5 / 2)
    assert any("'y'" in each and "outside" in each for each in result.warnings)


def test_a_bug_surfaces_with_its_traceback_and_validation_is_restored():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0)) @ torch.ones(3)

    with pytest.raises(RuntimeError) as caught:
        sample(rg.PyroTarget(model))
    assert "model" in [entry.name for entry in caught.traceback] and dist.is_validation_enabled()


def test_a_failed_cholesky_rejects_its_row_without_more_model_calls():
    def model():
        calls.append(1)
        rho = pyro.sample("rho", dist.Normal(0.0, 1.0))
        factor = torch.linalg.cholesky(torch.eye(2) + rho * (1 - torch.eye(2)))
        pyro.factor("valid", 0 * factor.sum())

    calls = []
    result = sample(rg.PyroTarget(model), num_samples=30)
    assert result.draws.abs().max() < 1 and len(calls) < 2000
    assert_evidence(result, math.log(math.erf(0.5**0.5)))
