"""RGESS under pyro.infer.MCMC keeps NUTS's contract."""

import arviz as az
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model
from torch.distributions.transforms import AffineTransform, SoftplusTransform

import torch_rgess as rg
from tests.models.test_pyro import Y, regression
from tests.seeds import shifted
from tests.support import Z

DRAWS = 1000
QUICK = {"exploration": 0.1, "num_samples": 4}


def counts():
    """The posterior is Gamma(22, 6)."""
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    pyro.sample("y", dist.Poisson(rate).expand([5]).to_event(1), obs=torch.tensor([3.0, 5, 4, 6, 2]))


def driver(kernel, **options):
    pyro.set_rng_seed(shifted())
    return MCMC(kernel, DRAWS, 3, disable_progbar=True, **options)


def draws(kernel, *args, **options):
    (mcmc := driver(kernel, **options)).run(*args)
    return mcmc.get_samples()


def assert_near(values, mean, sd):
    """The draws come from separate chains, and so are independent."""
    assert (values.mean(0) - mean).abs().max() < Z * sd / DRAWS**0.5


@pytest.mark.parametrize("way", ["NUTS's own", "the kernel's", "only MCMC's", "a potential", "a jitted potential"])
def test_transforms_apply_once(way):
    start, potential, transforms, _ = initialize_model(counts, jit_compile="jit" in way)
    other = {"rate": SoftplusTransform().inv}
    kernel, options = {
        "NUTS's own": (rg.RGESS(counts, **QUICK), {"initial_params": start, "transforms": transforms}),
        "the kernel's": (rg.RGESS(counts, transforms=other, **QUICK), {}),
        "only MCMC's": (rg.RGESS(counts, **QUICK), {"transforms": other}),
    }.get(way, (rg.RGESS(potential_fn=potential, **QUICK), {"initial_params": start, "transforms": transforms}))
    assert_near(draws(kernel, **options)["rate"], 22 / 6, 22**0.5 / 6)


def test_a_hook_gets_unconstrained_values():
    seen = []
    with pytest.warns(rg.SamplingWarning, match="num_steps, trajectory_length"):
        kernel = rg.RGESS(counts, num_steps=4, trajectory_length=1.0, **QUICK)
    samples = draws(kernel, hook_fn=lambda kernel, params, stage, _: seen.append(params["rate"]))
    assert torch.allclose(torch.stack(seen[-DRAWS:]).exp(), samples["rate"])


def test_supports_that_move_with_a_latent_or_with_the_data():
    def model(top):
        low = pyro.sample("low", dist.Uniform(0.0, top))
        pyro.sample("above", dist.Uniform(low, low + 1))

    mcmc = driver(rg.RGESS(model, **QUICK))
    for top in (2.0, 8.0):
        mcmc.run(top)
        assert_near(mcmc.get_samples()["above"], top / 2 + 0.5, ((top**2 + 1) / 12) ** 0.5)
    with pytest.raises(rg.InputError, match="'above' does not cover"):
        draws(rg.RGESS(model, **QUICK), 8.0, transforms=initialize_model(model, (8.0,))[2])


@pytest.mark.parametrize("way", ["initial_params", "init_strategy"])
def test_a_start_leads_to_a_support_that_the_prior_never_hits(way):
    def model():
        t = pyro.sample("t", dist.LogNormal(0.0, 3.0).expand([3]).to_event(1))
        pyro.factor("window", torch.where(((t - 900).abs() < 0.5).all(), -(t - 900).square().sum() / 0.02, -torch.inf))

    start = torch.full((3,), 900.0)
    if way == "initial_params":
        samples = draws(rg.RGESS(model, **QUICK), initial_params={"t": start.log()})
    else:
        samples = draws(rg.RGESS(model, init_strategy=init_to_value(values={"t": start}), **QUICK))
    assert_near(samples["t"], 900, 0.1)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"rat": torch.tensor(0.0)}, "'rat'"),
        ({"rate": torch.zeros(3)}, r"shape \[3\]"),
        ({"rate": -torch.ones(())}, "outside"),
    ],
)
def test_bad_initial_params_are_named(start, message):
    with pytest.raises(rg.InputError, match=message):
        draws(rg.RGESS(counts), initial_params=start, transforms={"rate": AffineTransform(0.0, 2.0)})


def test_rgess_stands_where_nuts_stood():
    def run():
        pyro.set_rng_seed(shifted())
        mcmc = MCMC(rg.RGESS(regression), num_samples=2000, warmup_steps=10, disable_progbar=True)
        mcmc.run(torch.tensor(Y))
        return mcmc

    mcmc = run()
    mu = mcmc.get_samples()["mu"]
    assert mu.shape == (2000,) and abs(mu.mean() - sum(Y) / 6) < Z * (1 / 6 / 2000) ** 0.5
    assert torch.equal(mu, run().get_samples()["mu"])
    mcmc.summary()
    assert mcmc.diagnostics()["converged"] == {"chain 0": True}
    assert az.from_pyro(mcmc, log_likelihood=False).posterior.mu.shape == (1, 2000)


def test_options_of_nuts_are_ignored_aloud_and_others_refused():
    with pytest.warns(rg.SamplingWarning, match="max_tree_depth"):
        assert rg.RGESS(regression, max_tree_depth=5, exploration=2).options == {"exploration": 2}
    with pytest.raises(rg.InputError, match="'explore'"):
        rg.RGESS(regression, explore=2)


def test_a_potential_works_and_the_verdict_reaches_its_user():
    kernel = rg.RGESS(potential_fn=lambda p: (p["b"] - 3).square().sum() / 2 + p["a"] ** 2 / 2, num_samples=2)
    mcmc = MCMC(kernel, 3000, 0, initial_params={"b": torch.zeros(2), "a": torch.tensor(0.0)}, disable_progbar=True)
    with pytest.warns(rg.SamplingWarning, match="too few"):
        mcmc.run()
    assert (mcmc.get_samples()["b"].mean(0) - 3).abs().max() < Z / 1024**0.5
    assert len(mcmc.get_samples()["a"].unique()) > 2 * 1024, "the second run must not repeat the first"
    assert mcmc.diagnostics()["converged"] == {"chain 0": False}
