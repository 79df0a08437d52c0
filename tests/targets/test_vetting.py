"""Habits from other samplers give the right answer, or say why not."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_rgess as rg
from tests.seeds import numpy_generator
from tests.support import assert_moments, sample, standard_normal

QUICK = {"num_samples": 30, "exploration": 0.2}


def in_training(layer):
    network = torch.nn.Sequential(torch.nn.Linear(2, 16), layer)
    return lambda x: standard_normal(network(x))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lambda x: -np.sum(x**2, axis=1), r"rg.NumpyTarget\(log_prob, vectorize=True\)"),
        (lambda: lambda x: -np.dot(x, x) / 2, r"rg.NumpyTarget\(log_prob\)"),
        (lambda: lambda x: -torch.dot(x, x) / 2, r"torch.vmap\(log_prob\)"),
        (lambda: lambda x: -(x[0] ** 2) - x[1] ** 2, r"torch.vmap\(log_prob\)"),
        (lambda: in_training(torch.nn.Dropout()), r"two values.*\.eval\(\)"),
        (lambda: in_training(torch.nn.BatchNorm1d(16)), r"\.eval\(\)"),
        (lambda: lambda x: standard_normal(x) - 1e7 + torch.randn(len(x)), "two values"),
        (lambda: lambda x: standard_normal(x) - 1e7 + torch.arange(len(x)), "that row alone"),
    ],
)
def test_a_first_attempt_gets_advice(make, message):
    with pytest.raises(rg.InputError, match=message):
        sample(make(), 2)


def test_noise_that_the_starts_hide_is_found_at_the_chains():
    noise = numpy_generator()
    target = rg.NumpyTarget(lambda x: 0.5 * noise.normal(size=len(x)) - 1e4 * (x**2).sum(1), vectorize=True)
    with pytest.raises(rg.InputError, match="two values"):
        sample(target, 1, stop=rg.Stop(evaluations=50_000), **QUICK)


def test_a_solver_s_slight_noise_passes():
    result = sample(lambda x: standard_normal(x) * (1 + 1e-5 * torch.randn(len(x))), 2, **QUICK)
    assert_moments(result.draws, 0.0, 1.0)


def valid(x):
    return ((x - 0.7).abs() < 1e-3).all(-1)


def floored_model():
    x = pyro.sample("x", dist.Normal(torch.zeros(4), 1.0).to_event(1))
    pyro.factor("fit", torch.where(valid(x), 0.0, -9999.0))


@pytest.mark.parametrize("floor", [-1e10, math.log(1e-300), None])
def test_draws_on_a_finite_floor_are_doubted(floor):
    if floor is None:
        result = sample(rg.PyroTarget(floored_model), **QUICK)
    else:
        result = sample(lambda x: torch.where(valid(x), 0.0, floor), bounds=[(0, 1)] * 4, **QUICK)
    assert not result.converged and any("like a floor" in each for each in result.warnings)


def test_a_floor_under_a_prior_is_pointed_out():
    result = sample(lambda x: standard_normal(x) + torch.where(valid(x), 0.0, -1e10), 4, **QUICK)
    assert any("close to -1e+10" in each for each in result.warnings)


def test_flat_targets_and_constant_terms_are_no_floor():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("constant", torch.tensor(-5000.0))

    uniform = sample(lambda x: 0 * x[:, 0] - math.log(1e80), bounds=[(0, 1e40)] * 2, num_samples=60)
    assert uniform.warnings == sample(rg.PyroTarget(model), num_samples=60).warnings == []


@pytest.mark.parametrize(("log", "vectorize"), [(np.ma.log, True), (np.ma.log, False), (np.emath.log, True)])
def test_masked_and_complex_values_reject_their_points(log, vectorize):
    target = rg.NumpyTarget(lambda x: log(x[..., 0]) - x[..., 0] ** 2 / 2, vectorize=vectorize)
    size = QUICK if vectorize else {"num_samples": 10, "num_chains": 64, "mixture": rg.Mixture([1], [[1.0]], [[[1.0]]])}
    result = sample(target, 1, **size)
    assert result.draws.min() > 0
    if vectorize:
        assert_moments(result.draws, (math.pi / 2) ** 0.5, 2 - math.pi / 2)
