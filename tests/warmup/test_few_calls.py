"""A function of one point gets the right answer from few calls, and more of them when it shows trouble."""

import math

import numpy as np
import pytest
import torch

import torch_rgess as rg
from tests.seeds import numpy_generator, torch_generator
from tests.support import assert_evidence, assert_mean, assert_moments, assert_weighs, sample, spheres
from torch_rgess.mixtures.moments import Fit
from torch_rgess.mixtures.values import Values, fit_values

THRIFTY = rg.Sampler(thrifty=True)


def test_a_gaussian_takes_few_calls_and_a_batched_function_can_ask_for_the_same():
    axes, calls = np.linalg.qr(numpy_generator().normal(size=(4, 4)))[0] / [0.003, 0.01, 0.02, 0.03], []

    def log_prob(x):
        calls.append(np.size(x) // 4)
        return -np.square((x - 0.45) @ axes).sum(-1) / 2

    result = sample(rg.NumpyTarget(log_prob), bounds=[(0, 1)] * 4)
    assert sum(calls) == result.num_evaluations < 16_000 and result.diagnostics["ess_bulk"] >= 2000
    assert result.converged and not result.warnings and "thrifty searches" in str(result.summary())
    assert "which can miss a small basin" in str(result.summary())
    assert_moments((result.draws - 0.45) @ torch.from_numpy(axes), 0.0, 1.0)
    assert_evidence(result, 2 * math.log(2 * math.pi) - np.linalg.slogdet(axes)[1])
    batched = rg.NumpyTarget(log_prob, vectorize=True)
    assert sample(batched, bounds=[(0, 1)] * 4, sampler=THRIFTY).num_evaluations < 16_000
    assert not sample(batched, bounds=[(0, 1)] * 4, num_samples=4).diagnostics["thrifty"]


def test_unequal_modes_buy_a_wider_search():
    one = sample(spheres([1.0], [[0.0] * 3], [1.0]).log_prob, 3, sampler=THRIFTY)
    target = spheres([0.5, 0.3, 0.2], [[6.0, 0, 0], [-5.0, 4, 0], [0, -6.0, 5]], [1.0, 0.7, 0.3])
    three = sample(target.log_prob, 3, sampler=THRIFTY)
    assert_weighs(three, target)
    assert three.diagnostics["warmup_evaluations"] > 2 * one.diagnostics["warmup_evaluations"]


def test_skewed_tails_are_fitted():
    result = sample(rg.NumpyTarget(lambda x: (x - np.exp(x)).sum(-1), vectorize=True), 3, sampler=THRIFTY)
    assert_moments(result.draws, -np.euler_gamma, math.pi**2 / 6)
    assert_evidence(result, 0.0)
    assert result.converged and result.diagnostics["jump_acceptance"] > 0.6


def test_a_curved_ridge_is_followed_to_its_ends():
    result = sample(lambda x: -(x[:, 0] ** 2) / 2 - (x[:, 1] - x[:, 0] ** 2) ** 2 / 0.02, 2, sampler=THRIFTY)
    assert_mean(result.draws, [0.0, 1.0])
    assert result.converged


def test_its_mixture_can_be_given_back_with_its_schedule():
    target = rg.NumpyTarget(lambda x: -x @ x / 2)
    again = sample(target, 2, mixture=sample(target, 2, exploration=0.2).mixture, seed=1)
    assert_moments(again.draws, 0.0, 1.0)
    assert again.num_evaluations - again.diagnostics["warmup_evaluations"] < 1.3 * again.draws[..., 0].numel()


def test_the_budget_of_few_calls_belongs_to_the_default_sampler():
    with pytest.raises(rg.InputError, match="default sampler"):
        rg.Sampler.named("gess", thrifty=True)


def test_a_fit_to_values_beats_the_noise_of_its_points():
    truth = rg.Mixture([1.0], [[1.0, -1.0, 0.5]], [[[2.0, 0.8, 0], [0.8, 1.0, 0], [0, 0, 0.5]]])
    start = rg.Mixture([1.0], torch.zeros(1, 3), 3 * torch.eye(3)[None])
    x = start.sample(4000, torch_generator())
    fields = x, start.log_prob(x), (truth.log_prob(x) - start.log_prob(x)).softmax(0) * len(x)
    train, held_out = (Values(*(field[part::2] for field in fields)) for part in (0, 1))
    fitted, *_ = fit_values(train, held_out, start, Fit(iterations=60, tolerance=0.0))
    y = truth.sample(20_000, torch_generator(1))
    # Maximum likelihood from the training points' effective number n leaves a KL of 9/2n on average.
    effective = train.weights.sum().square() / train.weights.square().sum()
    assert (truth.log_prob(y) - fitted.log_prob(y)).var() / 2 < 9 / (2 * effective) / 4
