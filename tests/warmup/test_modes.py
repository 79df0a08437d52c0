"""Default runs on awkward targets whose answers are known."""

import math

import pytest
import torch
from torch.distributions import Normal

import torch_rgess as rg
from tests.support import (
    Z,
    assert_evidence,
    assert_mean,
    assert_moments,
    assert_weighs,
    sample,
    spheres,
    standard_normal,
)
from torch_rgess import problems

FOUR = spheres([0.25] * 4, problems.FOUR_MEANS, [10**0.5] * 4)


@pytest.mark.parametrize("gradients", [True, False])
def test_four_modes_from_a_start_inside_one(gradients):
    result = sample(lambda x: FOUR.log_prob(x if gradients else x.detach()), 2, init=Normal(5.0, 5**0.5))
    assert_weighs(result, FOUR)
    for mode in result.modes:
        assert abs(mode.mass - 0.25) < Z * mode.mass_error < 0.01
        draws = 0.25 * result.diagnostics["ess_bulk"]
        assert (FOUR.component_distribution.mean - mode.location).abs().amax(1).min() < Z * (10 / draws) ** 0.5
        assert (mode.spread - 10**0.5).abs().max() < Z * (10 / draws) ** 0.5


@pytest.mark.parametrize(
    "make",
    [
        lambda: spheres([0.5, 0.3, 0.2], [[1000, 1000], [1020, 1000], [-3000, 500]], [1, 1, 1]),
        lambda: spheres([0.8, 0.2], [[1e-5, 0], [-1e-5, 0]], [1e-6, 1e-6]),
        lambda: spheres([0.6, 0.3, 0.1], 3 * torch.randn(3, 16), [1.0, 0.7, 0.5]),
        lambda: spheres([0.995, 0.005], [[0, 0], [15, 0]], [1, 1]),
        lambda: spheres([1 / 25] * 25, 3 * torch.cartesian_prod(torch.arange(5), torch.arange(5)), [0.1] * 25),
    ],
    ids=["far", "tiny", "narrow beside wide", "light", "lattice"],
)
def test_modes_are_found_and_weighed(make):
    target = make()
    assert_weighs(sample(target.log_prob, target.event_shape[0]), target)


@pytest.mark.parametrize(
    ("log_prob", "dim", "log_evidence"),
    [
        (lambda x: -0.5 * ((x.norm(dim=1) - 5) / 0.1) ** 2, 2, math.log(math.pi * (2 * math.pi) ** 0.5)),
        (lambda x: -((1 - x[:, 0]) ** 2) / 20 - 5 * (x[:, 1] - x[:, 0] ** 2) ** 2, 2, math.log(2 * math.pi)),
        (lambda x: -x.abs().sum(1), 4, 4 * math.log(2)),
        (lambda x: torch.where((x.abs() < 1).all(1), 0.0, -math.inf), 2, math.log(4)),
        (lambda x: torch.where((x > 0).all(1), -x.sum(1), -math.inf), 3, 0.0),
        (lambda x: -x.square().log1p().sum(1), 2, 2 * math.log(math.pi)),
    ],
    ids=["ring", "ridge", "kinks", "plateau", "boundary", "heavy tails"],
)
def test_one_awkward_mode(log_prob, dim, log_evidence):
    result = sample(log_prob, dim)
    assert_evidence(result, log_evidence)
    assert result.converged and result.modes[0].mass > 0.998  # the tip of a thin tail may be listed on its own


@pytest.mark.parametrize("gradients", [True, False])
def test_scales_over_eight_decades(gradients):
    sds = torch.logspace(-6, 2, 5)
    result = sample(lambda x: standard_normal((x if gradients else x.detach()) / sds), 5)
    assert_moments(result.draws / sds, 0.0, 1.0)


def test_litters_match_quadrature():
    problem = problems.litters()
    result = sample(problem.target, **problem.options)
    gamma, mu, v = result.draws.unbind(2)
    folded = torch.where((mu > v)[..., None], torch.stack([1 - gamma, v, mu], 2), result.draws)
    assert_mean(folded, [0.95436, 0.05629, 0.47662])
    assert_mean(mu > v, 0.5)
    assert_evidence(result, -701.1036)
    assert result.converged and len(result.modes) == 2


def test_the_funnel_is_right():
    result = sample(lambda x: -(x[:, 0] ** 2) / 18 - 4.5 * x[:, 0] + standard_normal(x[:, 1:]) * (-x[:, 0]).exp(), 10)
    assert_moments(result.draws[..., 0], 0.0, 9.0)


def test_a_start_in_a_mode_of_no_mass_is_left():
    target = spheres([1 - 1e-9, 1e-9], [[0.0] * 3, [8.0] * 3], [1.0, 0.2])
    assert (sample(target.log_prob, init=8 + 0.2 * torch.randn(256, 3)).draws[..., 0] < 6.5).all()


def test_widening_never_leaves_the_bounds():
    seen = []

    def log_prob(x):
        seen.append(torch.stack([x.detach().amin(0), x.detach().amax(0)]))
        return x[:, 0].log() - x[:, 1] + x[:, 2]

    result = sample(log_prob, bounds=[(0, 1), (2, None), (None, -1)], dtype=torch.float32)
    seen = torch.cat(seen)
    assert (seen > torch.tensor([0, 2, -math.inf])).all() and (seen < torch.tensor([1, math.inf, -1])).all()
    assert_moments(result.draws, [2 / 3, 3.0, -2.0], [1 / 18, 1.0, 1.0])


def test_exploration_scales_the_effort():
    low, high = (sample(FOUR.log_prob, 2, exploration=effort, num_samples=4) for effort in (0.25, 4))
    assert high.diagnostics["warmup_evaluations"] > 2 * low.diagnostics["warmup_evaluations"]


def test_modes_found_only_once_raise_a_doubt():
    means = 400 * torch.rand(150, 2) - 200
    result = sample(spheres([1 / 150] * 150, means, [0.05] * 150).log_prob, 2, exploration=0.1, num_samples=20)
    assert not result.converged and any("search is incomplete" in each for each in result.warnings)


@pytest.mark.parametrize("name", ["em_gmrgess", "vi_gmrgess", "sa_gmrgess", "em_tmrgess", "gess", "regional_mh"])
def test_the_papers_schedule_with_fifty_chains(name):
    sampler = rg.Sampler.named(name, components=2, draws_per_iteration=2, refit_every=5, added_diagonal=0.3)
    result = sample(
        lambda x: standard_normal(x - 3), 2, sampler=sampler, num_chains=50, warmup_steps=150, num_samples=200
    )
    assert_moments(result.draws, 3.0, 1.0)
    assert any("did not search" in each for each in result.warnings)


def test_adaptation_stops_or_goes_on():
    def refits(keep_adapting):
        sampler = rg.Sampler.named("em_gmrgess", refit_every=5, draws_per_iteration=2, keep_adapting=keep_adapting)
        result = sample(standard_normal, 1, sampler=sampler, num_chains=50, warmup_steps=20, num_samples=30)
        return [entry["draws"] for entry in result.history]

    assert refits(False) == [10, 20] and refits(True) == [10, 20, 30, 40, 50]


@pytest.mark.parametrize("fitter", ["em", "vi", "sa"])
def test_every_fitter_serves_the_automatic_warm_up(fitter):
    result = sample(FOUR.log_prob, 2, sampler=rg.Sampler(fitter=fitter, family="gaussian"))
    assert_weighs(result, FOUR)
    assert result.mixture.df is None
