"""A NumPy function that returns its own gradient."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import torch_rgess as rg
from tests.support import assert_evidence, assert_moments, sample
from torch_rgess.targets.binding import bind
from torch_rgess.targets.density import Density
from torch_rgess.targets.outside.calls import Differentiated
from torch_rgess.targets.outside.journal import Journal

HMC = rg.Sampler(gradients=True)
CENTRE = np.array([0.3, 0.6, 0.5])


def bump(x):
    return -((x - CENTRE) ** 2).sum(-1) / 2 / 0.04


def slope(x):
    return -(x - CENTRE) / 0.04


def both(x):
    return bump(x), slope(x)


def sorting(cube):
    return np.concatenate([np.sort(cube[..., :2]), 3 * cube[..., 2:] ** 2], -1)


@pytest.mark.parametrize(
    "described",
    [
        {"dim": 3},
        {"bounds": [(0, 1), (0, None), (0, 2)], "periodic": [2]},
        {"prior": stats.gamma(2.0), "dim": 3},
        {"prior": [stats.beta(2, 3), 0.5, stats.vonmises_line(2.0)], "periodic": [2]},
        {"prior": [torch.distributions.Exponential(1.0), stats.randint(0, 3), stats.t(3)]},
        {"prior": sorting, "dim": 3},
    ],
)
@pytest.mark.parametrize(
    "target", [rg.NumpyTarget(both, gradient=True), rg.NumpyTarget(bump, gradient=slope, vectorize=True)]
)
def test_the_gradient_is_carried_through_bounds_and_priors(target, described):
    empty = dict.fromkeys(["dim", "init", "bounds", "periodic", "names", "device", "dtype"])
    density = Density(bind(target, **{**empty, **described}))
    z = 0.1 + torch.rand(6, density.dim)
    steps = 1e-6 * torch.eye(density.dim)
    differences = torch.stack([(density(z + step) - density(z - step)) / 2e-6 for step in steps], 1)
    assert torch.allclose(density.with_gradient(z)[1], differences, rtol=1e-3, atol=1e-2)


def test_many_dimensions_get_the_gradient_move_with_blobs_and_a_prior():
    def likelihood(x):
        log_p = special.log_ndtr(x)
        return log_p.sum(), np.exp(-(x**2) / 2 - log_p) / math.sqrt(2 * math.pi), x[0] + x[1]

    result = sample(rg.NumpyTarget(likelihood, gradient=True), 80, prior=stats.norm(), sampler=HMC)
    assert result.converged and result.diagnostics["leaps_per_draw"] and result.num_evaluations < 400_000
    assert_moments(result.draws[..., :5], math.pi**-0.5, 1 - 1 / math.pi)
    assert_evidence(result, -80 * math.log(2))
    assert torch.allclose(result.blobs[..., 0], result.draws[..., :2].sum(2))


def test_a_second_function_is_called_only_where_a_gradient_is_wanted_and_workers_change_no_draw():
    calls = []
    options = {"prior": {"a": stats.norm(), "b": 0.6, "c": stats.norm()}, "num_samples": 20}

    def run(workers):
        def gradient(p):
            calls.append(1)
            return {"a": -p["a"], "c": -p["c"]}

        target = rg.NumpyTarget(
            lambda p: -(p["a"] ** 2 + p["c"] ** 2) / 2, gradient=gradient, as_dict=True, workers=workers
        )
        return sample(target, **options)

    result = run(None)
    assert 0 < len(calls) < result.num_evaluations / 4 and result.draws.equal(run(2).draws)


@pytest.mark.parametrize(
    ("dim", "wrong", "factor"), [(3, 2, -1.0), (3, 0, 0.0), (3, 1, 1.2), (30, 17, 2.0), (700, 433, -1.0)]
)
def test_a_wrong_gradient_is_refused_by_name(dim, wrong, factor):
    factors = np.where(np.arange(dim) == wrong, factor, 1.0)
    with pytest.raises(rg.InputError, match=rf"gradient is wrong in x\[{wrong}\].*gradient=False"):
        sample(rg.NumpyTarget(lambda x: -x @ x / 2, gradient=lambda x: -x * factors), dim)


def test_kinks_noise_and_rounding_are_no_wrong_gradient():
    def rough(x):
        return np.float32(-np.abs(x).sum() + 1e-7 * np.sin(1e9 * x.sum())), -np.sign(x) * 1.001

    assert_moments(sample(rg.NumpyTarget(rough, gradient=True), 3).draws, 0.0, 2.0)


def test_a_gradient_that_is_wrong_where_no_check_looked_biases_nothing():
    def gradient(x):
        return -x + 0.3 * (np.abs(x).max(1, keepdims=True) < 3)

    target = rg.NumpyTarget(lambda x: -(x**2).sum(1) / 2, gradient=gradient, vectorize=True)
    result = sample(target, init=8 + torch.randn(256, 2), sampler=HMC, num_samples=30, warmup_steps=40)
    assert result.diagnostics["leaps_per_draw"]
    assert_moments(result.draws, 0.0, 1.0)
    assert_evidence(result, math.log(2 * math.pi))


@pytest.mark.parametrize(
    ("target", "words"),
    [
        (lambda: rg.NumpyTarget(bump, gradient=True, vectorize=False), r"must return \(log_density, gradient\)"),
        (lambda: rg.NumpyTarget(bump, gradient=lambda x: x[:2]), r"shape of the points, \[3\]"),
        (lambda: rg.NumpyTarget(bump, gradient="yes"), "True, False or a function"),
    ],
)
def test_a_gradient_in_the_wrong_form_is_refused(target, words):
    with pytest.raises(rg.InputError, match=words):
        sample(target(), 3)


def test_a_saved_call_without_its_gradient_is_made_again_for_that():
    journal, points = Journal(), np.array([[1.0], [2.0]])
    journal.add(points[1], np.array([[-2.0, -2.0]]))
    journal.add(points, np.array([[-0.5, np.nan], [-2.0, np.nan]]))
    journal.restore(journal.saved(), 1)
    assert journal.answer(points[0])[0, 0] == -0.5 and journal.answer(points[0].view(Differentiated)) is None
    assert journal.answer(points[1].view(Differentiated)).tolist() == [[-2.0, -2.0]]
