"""Funnels, ridges and connected maxima on defaults, against exact answers."""

import math

import numpy as np
import pytest
import torch

import torch_rgess as rg
from tests.seeds import torch_generator
from tests.support import Z, assert_evidence, assert_mean, assert_moments, sample, standard_normal, unit_mixture
from torch_rgess.transforms.transform import Transform
from torch_rgess.warmup import loop
from torch_rgess.warmup.adaptation import bent, importance
from torch_rgess.warmup.adaptation.history import History
from torch_rgess.warmup.budget import Budget
from torch_rgess.warmup.search import connected
from torch_rgess.warmup.search.state import Search

DIM = 52


def funnel(x):
    return -((x[:, 0] / 2).square() + x[:, 1:].sub(1).square().sum(1) * (-2 * x[:, 0]).exp()) / 2 - (DIM - 1) * x[:, 0]


def ridge(x):
    return -(x[..., 0] ** 2) / 8 - 50 * (x[..., 1] - x[..., 0] ** 2) ** 2 - 2 * (x[..., 2] - x[..., 1] ** 2) ** 2


def assert_answers_the_ridge(x):
    scores = [x[..., 0] / 2, 10 * (x[..., 1] - x[..., 0] ** 2), 2 * (x[..., 2] - x[..., 1] ** 2)]
    assert_moments(torch.stack(scores, -1), 0.0, 1.0)


def test_a_plain_funnel_is_rescaled_and_the_map_outlasts_a_checkpoint(tmp_path):
    def run(draws, **options):
        return sample(funnel, DIM, num_chains=256, num_samples=draws, **options)

    first = run(20, output=rg.Output(folder=tmp_path, tensorboard=False))
    resumed = run(60, output=rg.Output(folder=tmp_path, tensorboard=False, resume=True))
    assert torch.equal(resumed.draws[:, :20], first.draws)
    for result in (resumed, run(60, mixture=rg.load(tmp_path).mixture, warmup_steps=10, seed=1)):
        assert_moments(result.draws[..., 0], 0.0, 4.0)
        assert_mean(result.draws[..., 0] < -4, 0.02275)
        assert_evidence(result, DIM / 2 * math.log(2 * math.pi) + math.log(2))
        assert result.converged and result.mixture.tuning.transform.rescaling.scales.tolist() == [0]


def test_a_ridge_is_bent_and_the_mixture_is_shown_on_the_plain_coordinates():
    result = sample(ridge, 3, sampler=rg.Sampler(gradients=False))
    assert_answers_the_ridge(result.draws)
    assert_evidence(result, 1.5 * math.log(2 * math.pi) - math.log(10))
    assert result.converged and result.mixture.tuning.transform.bending.depth == 2
    assert float(result.mixture.weights @ result.mixture.means[:, 1]) == pytest.approx(4, abs=1)


def test_a_bent_black_box_keeps_its_blobs_and_counts_its_failures(monkeypatch):
    monkeypatch.setattr(bent, "PRICE", 0.05)  # or the Gaussians along the ridge may do as well

    def function(x):
        if x[0] > 2.5:
            raise ValueError("out of range")
        return -(x[0] ** 2) / 8 - 2 * (x[1] - x[0] ** 2) ** 2, x[0] + x[1]

    result = sample(rg.NumpyTarget(function, on_error="reject"), init=np.random.default_rng(0).random((32, 2)))
    assert result.mixture.tuning.transform
    torch.testing.assert_close(torch.as_tensor(result.blobs).reshape(32, -1), result.draws.sum(2))
    assert any("failed where there is mass" in each for each in result.warnings)


@pytest.mark.parametrize("room", [0, 8], ids=["seen by the walks", "seen by the search"])
def test_a_ridge_that_outruns_the_components_is_in_doubt(room, monkeypatch):
    monkeypatch.setattr(Budget, "max_ridge_components", room)
    monkeypatch.setattr(bent, "fit_bending", lambda z: None)
    monkeypatch.setattr(Budget, "max_components", 8)
    result = sample(ridge, 3, sampler=rg.Sampler(gradients=False), num_samples=20)
    assert any("do not reach the end of a thin ridge" in each for each in result.warnings)


@pytest.mark.parametrize("depth", [0.6, 12.0], ids=["ripples", "separate modes"])
def test_chains_stand_in_for_many_maxima_only_if_they_mix(depth, monkeypatch):
    monkeypatch.setattr(connected, "MANY_WORK", 1)
    monkeypatch.setattr(Search, "scattered", False)  # or the search would go on before the chains were tried
    grid = torch.linspace(-8, 8, 4001)

    def each(x):
        return depth * (4 * x).cos() - x.square() / 2

    result = sample(lambda x: each(x).sum(1), 4 if depth < 1 else 3, sampler=rg.Sampler(symmetry=False), num_samples=40)
    stages = [entry["stage"] for entry in result.history]
    assert ("optimise" in stages[stages.index("adapt") :]) == (depth > 1)
    assert_moments(result.draws, 0.0, float(each(grid).softmax(0) @ grid.square()))
    truth = result.draws.shape[2] * float(each(grid).logsumexp(0) + math.log(16 / 4000))
    assert abs(result.log_evidence - truth) < Z * result.log_evidence_error


def staircase(x):
    """A maximum at each whole x₀ from -15 to 40, each 500 above the one before. Next to no start is near the best."""
    nearest = x[:, 0].detach().round().clamp(-15, 40)
    return 500 * (nearest - 40) - ((x[:, 0] - nearest) / 0.02).square() / 2 + standard_normal(x[:, 1:])


@pytest.mark.parametrize("dim", [3, DIM], ids=["from Laplace fits", "from the pilot"])
def test_chains_do_not_stand_in_for_maxima_that_are_mostly_far_down(dim, monkeypatch):
    monkeypatch.setattr(connected, "MANY_WORK", 1)
    monkeypatch.setattr(Search, "rugged", True)
    result = sample(staircase, dim, sampler=rg.Sampler(symmetry=False), num_chains=256, num_samples=20)
    stages = [entry["stage"] for entry in result.history]
    assert stages[: stages.index("adapt")].count("optimise") > 1 and result.converged
    assert_moments(result.draws[..., 0], 40.0, 0.02**2)


def test_such_maxima_are_a_doubt_where_no_larger_search_is_affordable(monkeypatch):
    monkeypatch.setattr(loop, "MOST_WORK", 0)
    result = sample(staircase, DIM, num_chains=64, num_samples=20, warmup_steps=6)
    assert any("ended at maxima far below the best" in each for each in result.warnings)


def test_copies_of_a_few_importance_draws_are_no_evidence_of_a_bend(monkeypatch):
    proposal, bendings = unit_mixture(16, 0.5), []
    monkeypatch.setattr(importance, "bent", lambda last, train, *_: bendings.append(bent.fit_bending(train)))
    for _ in range(10):
        x = proposal.sample(4000)
        history = History.empty(x, Transform()).plus(proposal, x, standard_normal(x))
        importance.Importance(history).transformed(None, None, None, torch_generator())
    assert len(bendings) == 10 and sum(each is not None for each in bendings) <= 1


def test_a_bent_run_of_few_calls_resumes_to_the_same_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(bent, "PRICE", 0.05)  # or the Gaussians along the ridge may do as well
    left = [0]

    def function(x):
        left[0] -= 1
        if left[0] == 0:
            raise KeyboardInterrupt
        return -(x[:, 0] ** 2) / 8 - 2 * (x[:, 1] - x[:, 0] ** 2) ** 2

    def run(folder):
        output, sampler = rg.Output(folder=folder, resume="auto", tensorboard=False), rg.Sampler(thrifty=True)
        return sample(rg.NumpyTarget(function, vectorize=True), 2, num_samples=8, sampler=sampler, output=output)

    unbroken, calls = run(tmp_path / "unbroken"), -left[0]
    left[0] = calls - 12
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "broken")
    assert unbroken.mixture.tuning.transform and run(tmp_path / "broken").draws.equal(unbroken.draws)
