"""A warm-up that is spoilt on purpose raises the doubt that names its fault, with and without the gradient move."""

from dataclasses import replace

import pytest
import torch

import torch_rgess as rg
from tests.seeds import torch_generator
from tests.support import assert_mean, sample, spheres
from torch_rgess.warmup import freeze, loop
from torch_rgess.warmup.budget import Budget
from torch_rgess.warmup.search.state import Search

both_moves = pytest.mark.parametrize("gradients", [False, True])


def run(target, dim, gradients, **options):
    result = sample(target.log_prob, dim, sampler=rg.Sampler(gradients=gradients), **options)
    assert (result.diagnostics["leaps_per_draw"] > 0) == gradients
    return result


def doubts(result, words):
    return not result.converged and any(words in each for each in result._report.doubts)


def spoil(monkeypatch, change, **of_hmc):
    """Once the mixture is frozen it is changed, and the chains are put at its draws, as if warm-up had ended so."""

    def spoilt(population, left, anchors, density, *rest):
        if not done:
            done.append(mixture := change(population.mixture))
            x, hmc = mixture.sample(len(population.x), torch_generator()), population.hmc
            hmc = hmc and replace(hmc, step_sizes=hmc.step_sizes.amin(0, keepdim=True).expand(len(mixture)))
            hmc = hmc and replace(hmc, **of_hmc)
            population = replace(population, mixture=mixture, x=x, log_p=density(x), hmc=hmc)
        return step(population, left, anchors, density, *rest)

    step, done = freeze.burn_in, []
    monkeypatch.setattr(freeze, "burn_in", spoilt)


def two_modes(dim):
    return spheres([0.9, 0.1], [[-6.0] + [0.0] * (dim - 1), [8.0] + [1.0] * (dim - 1)], [1.0, 1.0])


def with_a_tail():
    """One mode, with a tenth of its mass in a thin tail that reaches to x₀ = 6."""
    places = torch.linspace(0, 6, 25)
    weights = torch.cat([torch.tensor([0.9]), torch.full((24,), 0.1 / 24)])
    return spheres(weights, torch.stack([places, 0 * places], 1), [0.5] + [0.15] * 24)


def only_the_bulk(mixture):
    return rg.Mixture([1.0], [[0.0, 0.0]], 0.25 * torch.eye(2)[None])


@both_moves
def test_unspoilt_runs_raise_no_doubt(gradients):
    result = run(two_modes(3), 3, gradients)
    assert_mean(result.draws[..., 0] > 1, 0.1)
    assert result.converged and not result.warnings


@pytest.mark.parametrize(("gradients", "dim"), [(False, 3), (True, 3), (True, 60)])
def test_a_component_that_is_taken_out(monkeypatch, gradients, dim):
    spoil(monkeypatch, lambda mixture: mixture.select(mixture.means[:, 0] < 1))
    result = run(two_modes(dim), dim, gradients, num_samples=50)
    assert (result.draws[..., 0] > 1).double().mean() < 0.01 and doubts(result, "has lost a mode")
    assert 0.05 < result.diagnostics["uncovered_mass"] < 0.2


@both_moves
def test_a_tail_that_is_cut_short(monkeypatch, gradients):
    spoil(monkeypatch, only_the_bulk, step_sizes=torch.tensor([0.1]), leapfrog_steps=1)  # or HMC would reach it
    monkeypatch.setattr("torch_rgess.warmup.coverage.uncovered", lambda mixture, found, _: found.weights < 0)
    monkeypatch.setattr(Budget, "mixture_room", 1)  # or the last check would cover it
    result = run(with_a_tail(), 2, gradients, num_samples=50)
    assert (result.draws[..., 0] > 3).double().mean() < 0.03  # of 0.05
    assert result.diagnostics["uncovered_mass"] < 0.1
    assert doubts(result, "the chains lack much of it")


@both_moves
def test_a_missed_mode_that_one_proposal_meets(monkeypatch, gradients):
    """Neither the search's modes nor tilted walks tell of it. Heavy tails put a few of the run's proposals there."""
    spoil(monkeypatch, lambda _: rg.Mixture([1.0], [[0.0, 0.0]], torch.eye(2)[None], df=6.0))
    monkeypatch.setattr(freeze, "checked", lambda population, *_: population)
    result = run(spheres([0.7, 0.3], [[0.0, 0.0], [9.0, 0.0]], [1.0, 0.5]), 2, gradients, num_samples=600)
    assert doubts(result, "A proposal fell where the mixture is far too thin")


@pytest.mark.parametrize(("gradients", "dim"), [(False, 6), (True, 6), (True, 60)])
def test_a_search_that_is_stopped_early(monkeypatch, gradients, dim):
    monkeypatch.setattr(Search, "exhausted", lambda search, budget: True)
    monkeypatch.setattr(loop, "MOST_WORK", 0)
    target = spheres([1 / 60] * 60, 12 * torch.randn(60, dim), [1.0] * 60)
    result = run(target, dim, gradients, exploration=0.1, num_samples=8, num_chains=256)
    assert len(result.modes) < 55 and doubts(result, "The search is incomplete")
