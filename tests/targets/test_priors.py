import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch import distributions as D

import torch_rgess as rg
from tests.support import assert_evidence, assert_mean, assert_moments, sample
from torch_rgess.targets.priors.prior import Prior, read_prior

QUICK = {"exploration": 0.3, "sampler": rg.Sampler(thrifty=True)}


def observed(a, b):
    """a is seen once at 1 with unit noise, and a Poisson count of rate b is 3."""
    return -((a - 1) ** 2) / 2 - math.log(2 * math.pi) / 2 + 3 * (np if not torch.is_tensor(b) else torch).log(b) - b


def in_place(cube):
    cube[0], cube[1] = 2 * special.ndtri(cube[0]), -math.log1p(-cube[1])
    return cube


def in_torch(cube):
    return torch.stack([2 * torch.special.ndtri(cube[:, 0]), -(-cube[:, 1]).log1p()], 1)


BATCH = rg.NumpyTarget(lambda x: observed(*x.T), vectorize=True)
NAMED = rg.NumpyTarget(lambda p: observed(**p), as_dict=True)
FORMS = {
    "in place": lambda: (BATCH, in_place),
    "returns a dict": lambda: (NAMED, lambda u: {"a": 2 * special.ndtri(u[0]), "b": -np.log1p(-u[1])}),
    "scipy dict": lambda: (NAMED, {"a": stats.norm(0, 2), "b": stats.expon()}),
    "mixed list": lambda: (BATCH, [D.Normal(0.0, 2.0), stats.expon()]),
    "torch list": lambda: (lambda x: observed(*x.T), [D.Normal(0.0, 2.0), D.Gamma(1.0, 1.0)]),
    "torch under scipy": lambda: (lambda x: observed(*x.T), [stats.norm(0, 2), stats.expon()]),
    "torch function": lambda: (lambda x: observed(*x.T), in_torch),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_conjugate_answer(form):
    target, prior = FORMS[form]()
    result = sample(target, 2, prior=prior, **QUICK)
    assert_moments(result.draws, [0.8, 2.0], [0.8, 1.0])
    assert_evidence(result, stats.norm.logpdf(1, 0, 5**0.5) + math.log(6 / 16))
    assert result.converged and list(result.get_samples()) == (["a", "b"] if target is NAMED else ["x"])


def test_the_search_covers_the_prior_wherever_it_starts_and_never_leaves_it():
    seen = []

    def log_likelihood(x):
        seen.append(x)
        return np.logaddexp(*(-((np.log(x[:, 0]) - at) ** 2) / 0.02 for at in (-12, 9))) - x[:, 1] ** 2

    prior, init = [stats.loguniform(1e-8, 1e6), stats.uniform(-1, 2)], [[math.exp(9), 0.0]] * 32
    result = sample(rg.NumpyTarget(log_likelihood, vectorize=True), prior=prior, init=init, sampler=QUICK["sampler"])
    assert_mean(result.draws[..., 0] < 1, 0.5)
    x = np.concatenate(seen)
    assert (x > [1e-8, -1]).all() and (x < [1e6, 1]).all()


@pytest.mark.parametrize(
    "prior", [[stats.uniform(0, 2 * math.pi)], [D.Uniform(0, 2 * math.pi)], lambda u: 2 * math.pi * u]
)
def test_a_mode_on_the_seam_of_a_prior(prior):
    result = sample(rg.NumpyTarget(lambda x: 4 * np.cos(x[0])), 1, prior=prior, periodic=[0], **QUICK)
    assert len(result.modes) == 1 and (result.draws > 0).all() and (result.draws < 2 * math.pi + 1e-6).all()
    assert_evidence(result, math.log(special.i0(4)))


def test_a_name_may_stand_for_several_parameters():
    prior = {
        "w": D.MultivariateNormal(torch.zeros(2), torch.tensor([[1.0, 0.6], [0.6, 1.0]])),
        "s": stats.norm([1, 2], 1),
    }
    result = sample(rg.NumpyTarget(lambda p: 0.0 * (p["w"] @ p["s"]), as_dict=True), prior=prior, **QUICK)
    samples = result.get_samples(group_by_chain=True)
    assert_mean(samples["w"].prod(2), 0.6)
    assert_moments(samples["s"], [1.0, 2.0], 1.0)


def test_data_far_in_a_tail_are_reached_by_a_distribution_and_flagged_under_a_function():
    target = rg.NumpyTarget(lambda x: -((x[0] - 12) ** 2) / 0.02)
    assert_mean(sample(target, prior=[stats.norm()], **QUICK).draws, 12 / 1.01)
    result = sample(target, 1, prior=special.ndtri, stop=rg.Stop(evaluations=12_000))
    assert not result.converged and any("mass out there is lost" in each for each in result.warnings)


@given(st.floats(-6, 6), st.floats(-6, 6))
def test_the_map_inverts_and_carries_the_priors_density(first, second):
    parts = read_prior([stats.gamma(2.5), D.Beta(2.0, 3.0)], None, None, False).parts
    prior, z = Prior(parts, None, torch.device("cpu"), torch.float64), torch.tensor([[first, second]])
    x, log_p = prior.forward(z)
    assert torch.allclose(prior.inverse(x), z, atol=1e-6)
    slopes = (prior.forward(z + 1e-5)[0] - prior.forward(z - 1e-5)[0]) / 2e-5
    truth = stats.gamma(2.5).logpdf(x[0, 0]) + stats.beta(2, 3).logpdf(x[0, 1]) + float(slopes.log().sum())
    assert float(log_p) == pytest.approx(truth, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": in_place}, "needs the number of coordinates"),
        ({"prior": in_place, "dim": 1}, "Check dim"),
        ({"prior": lambda u: u[:1], "dim": 2}, "must return 2 parameters"),
        ({"prior": in_place, "dim": 2, "init": torch.ones(4, 2)}, "no inverse"),
        ({"prior": in_place, "dim": 2, "periodic": [0]}, "uniform prior over one turn"),
        ({"prior": [stats.norm()], "dim": 2}, "has 1 coordinates"),
        ({"prior": []}, "has 0 coordinates"),
        ({"prior": [stats.norm()], "bounds": [(0, 1)]}, "Drop bounds"),
        ({"prior": {"a": stats.norm()}, "names": ["b"]}, "Drop names"),
        ({"prior": {"a": 3.0}}, "fixes every parameter"),
        ({"prior": {"a": math.nan, "b": stats.norm()}}, "prior of 'a' fixes it at nan"),
        ({"prior": [(0, 1)]}, "must be a SciPy distribution"),
        ({"prior": [stats.poisson(3)], "periodic": [0]}, "needs a continuous prior"),
        ({"prior": [stats.gamma]}, "lacks its parameters"),
        ({"prior": [stats.norm(0, -1)]}, "invalid parameters"),
        ({"prior": [D.Dirichlet(torch.ones(3))]}, "not on an interval"),
        ({"prior": [D.Poisson(1.0)]}, "not on an interval"),
        ({"target": NAMED, "dim": 2}, "needs names"),
        ({"target": rg.PyroTarget(lambda: None), "prior": in_place}, "own priors"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(rg.InputError, match=message):
        sample(**{"target": BATCH, **options})
