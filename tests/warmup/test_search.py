"""The search finds what random optimisations miss, and the verdict knows when it has not finished."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import i0, i1

import torch_rgess as rg
from tests.seeds import torch_generator
from tests.support import assert_evidence, assert_mean, sample, spheres, standard_normal, unit_mixture
from tests.warmup.started import started
from torch_rgess.targets.branch_cuts import BranchCuts
from torch_rgess.warmup.budget import Budget
from torch_rgess.warmup.search import exchanges, missing_mass, state
from torch_rgess.warmup.search.laplace import laplace_fits
from torch_rgess.warmup.search.proposals import rank_within


def says(result, words):
    return any(words in warning for warning in result.warnings)


def assert_shares(result, target):
    weights = target.mixture_distribution.probs
    assert_mean(
        (target.component_distribution.log_prob(result.draws[..., None, :]) + weights.log()).softmax(-1), weights
    )
    assert_evidence(result, 0.0)
    assert result.converged


@pytest.mark.parametrize("offset", [0.33, 0.02], ids=["spike beside the maximum", "spike on the maximum"])
def test_a_spike_and_the_slab_under_it(offset):
    target = spheres([0.4, 0.6], [[0.0] * 12, [offset] * 12], [1.0, 0.1])
    assert_shares(sample(target.log_prob, 12, num_samples=32), target)


def test_a_mode_with_a_fifteen_thousandth_of_the_volume_of_the_only_other():
    target = spheres([0.5, 0.5], [[-6.0, 6.0, 6.0], [6.0, -6.0, 0.0]], [1.0, 0.04])
    assert_shares(sample(target.log_prob, 3, num_samples=32), target)


def test_a_laplace_fit_does_not_take_the_height_of_a_spike_that_it_steps_onto():
    """Each Newton step from a point of this quartic goes a fixed part of the way. The last lands on a spike."""

    def slab(x):
        return -x.square().sum(1).square() / 4

    x, scale = torch.tensor([[1.0, 0.0]]), torch.ones(2)
    alone = laplace_fits(started(slab)[0][0], x, slab(x), scale)
    assert alone.log_p > slab(x)
    density = started(lambda y: slab(y).logaddexp(15 - ((y - alone.x) / 1e-3).square().sum(1) / 2))[0][0]
    assert slab(x) < laplace_fits(density, x, slab(x), scale).log_p < alone.log_p


def test_many_modes_in_many_dimensions():
    target = spheres([1 / 24] * 24, 8 * torch.randn(24, 30), [1.0] * 24)
    result = sample(target.log_prob, 30, num_samples=32, exploration=0.5)
    assert_shares(result, target)
    assert len(result.modes) == 24


def test_modes_that_multiply():
    def well(x):
        return -(x**4) + 6 * x**2 + x / 2

    grid, result = torch.linspace(-5, 5, 20_001), sample(lambda x: well(x).sum(1), 6, num_samples=40)
    assert_mean(result.draws > 0, well(grid).softmax(0)[grid > 0].sum())
    assert_evidence(result, 6 * (float(well(grid).logsumexp(0)) + math.log(5e-4)))
    assert result.converged


def test_two_narrow_lines_in_both_orders():
    """Each coordinate's line fills a thousandth of its range, so a random start is on both once in a million."""
    places, sd = torch.tensor([0.23, 0.71]), 2e-4

    def line(x, place):  # 12 above a floor that is itself rugged
        return 12 * (-((x - place) / (sd * 12**0.5)).square() / 2).exp()

    def log_prob(x):
        a, b = x.T
        found = line(a, places[0]).maximum(line(b, places[0])) + line(a, places[1]).maximum(line(b, places[1]))
        return 2 * found + (300 * x).sin().sum(1) * (found < 1) / 2

    result = sample(log_prob, bounds=[(0, 1)] * 2, num_samples=40)
    assert ((result.draws.sort(2).values - places).abs() < 5 * sd).all(2).double().mean() > 0.999
    assert_mean(result.draws[..., 0] < 0.5, 0.5)
    assert result.converged


def test_a_thin_ring_is_covered_far_from_its_maximum():
    def log_prob(x):
        radius = x.norm(dim=1)
        return -(((radius - 5) / 0.05) ** 2) / 2 + x[:, 0] / radius

    result = sample(log_prob, 2)
    assert_mean(result.draws[..., 0] / result.draws.norm(dim=2), i1(1) / i0(1))
    assert_evidence(result, math.log(2 * math.pi * i0(1) * 5 * 0.05 * (2 * math.pi) ** 0.5))
    assert result.converged


def test_a_band_across_two_angles_and_its_mixture_given_back(tmp_path):
    def log_prob(x):
        return 40 * (x[:, 0] + x[:, 1] - 1).cos() + (x[:, 0] - 2).cos()

    options = {"bounds": [(0, 2 * math.pi)] * 2, "periodic": [0, 1]}
    first = sample(log_prob, num_samples=50, output=rg.Output(folder=tmp_path, tensorboard=False), **options)
    extended = sample(log_prob, output=rg.Output(folder=tmp_path, tensorboard=False, resume=True), **options)
    for result in (extended, sample(log_prob, mixture=first.mixture, **options)):
        assert ((result.draws > 0) & (result.draws < 2 * math.pi)).all() and result.converged
        assert_mean((result.draws[..., 0] - 2).cos(), i1(1) / i0(1))
        assert_mean((result.draws.sum(2) - 1).cos(), i1(40) / i0(40))
        assert_evidence(result, math.log(4 * math.pi**2 * i0(1) * i0(40)))


def test_the_summary_says_how_much_was_searched(tmp_path):
    target = spheres([0.7, 0.3], [[0.0, 0.0], [9.0, 0.0]], [1.0, 0.5])
    sample(target.log_prob, 2, num_samples=20, output=rg.Output(folder=tmp_path, tensorboard=False))
    result = rg.load(tmp_path)
    facts = result.diagnostics
    assert 2 <= facts["rarest_mode_finds"] <= facts["searches"] / 2 and facts["unseen_mass"] < 0.01
    assert f"{facts['searches']} searches; the rarest mode was found {facts['rarest_mode_finds']} times" in str(
        result.summary()
    )
    assert "Search" not in str(sample(standard_normal, 1, mixture=unit_mixture(1), num_samples=4).summary())


def test_a_limit_on_rounds_reaches_the_verdict_with_the_mass_that_it_lost(monkeypatch):
    monkeypatch.setattr(state, "MAX_ROUNDS", 2)
    means = 600 * torch.rand(400, 2) - 300
    result = sample(spheres([1 / 400] * 400, means, [0.05] * 400).log_prob, 2, exploration=0.25, num_samples=4)
    assert math.exp(result.log_evidence) < 0.9 and says(result, "search is incomplete") and not result.converged
    assert result.diagnostics["rarest_mode_finds"] == 1 and result.diagnostics["unseen_mass"] > 0.1


def test_a_limit_on_modes_reaches_the_verdict(monkeypatch):
    monkeypatch.setattr(Budget, "max_modes", 8)
    monkeypatch.setattr(state, "MAX_ROUNDS", 4)
    # More than tempering's components can cover, or nothing would be left out.
    target = spheres([1 / 60] * 60, 6 * torch.randn(60, 8), [0.5] * 60)
    result = sample(target.log_prob, 8, num_samples=4, warmup_steps=6)
    assert says(result, "more modes than the 8") and not result.converged and result.diagnostics["unseen_mass"] > 0.2


def test_fine_ripples_are_no_reason_for_doubt():
    result = sample(lambda x: standard_normal(x) + 0.4 * (40 * x).sin().sum(1), 3, exploration=0.2)
    assert_evidence(result, 3 * math.log((2 * math.pi) ** 0.5 * i0(0.4)))
    assert result.converged


def test_nor_are_shallow_ones_that_tempering_has_missed(monkeypatch):
    monkeypatch.setattr(missing_mass, "COVERED", -math.inf)
    monkeypatch.setattr(state, "MAX_ROUNDS", 2)
    pitch, options = torch.tensor([9.0, 11.0, 13.0]), {"exploration": 0.25, "num_samples": 4, "warmup_steps": 6}
    result = sample(lambda x: standard_normal(x) + 0.8 * (pitch * x + 1).sin().sum(1), 3, **options)
    assert not says(result, "search is incomplete")


@given(st.integers(1, 20), st.integers(0, 99))
def test_an_exchange_undoes_itself(dim, seed):
    order = exchanges._exchanges(64, dim, torch.zeros(()), torch_generator(seed))
    assert (order.gather(1, order) == torch.arange(dim)).all()
    assert (order != torch.arange(dim)).any(1).all() == (dim > 1)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 999)), unique_by=lambda pair: pair[1], min_size=1))
def test_ranks_within_groups(pairs):
    groups, scores = torch.tensor(pairs).T
    assert rank_within(groups, scores).tolist() == [sum(h == g and t > s for h, t in pairs) for g, s in pairs]


@given(st.sampled_from([-1.0, 0.0, 1.0]), st.integers(0, 99))
def test_sheared_branch_cuts_hold_one_image_of_each_point(sign, seed):
    period, generator = torch.tensor([2.0, math.inf, 5.0]), torch_generator(seed)
    shear, start = torch.eye(3), torch.randn(3, generator=generator)
    shear[2, 0] = sign * 5 / 2
    branch_cuts, z = BranchCuts(period, start, start, shear), 20 * torch.randn(50, 3, generator=generator)
    inside = branch_cuts.into_branch(z)
    turns = (inside - z) / period
    assert torch.allclose(turns, turns.round()) and torch.allclose(inside[:, 1], z[:, 1])
    steps = torch.cartesian_prod(*[torch.arange(-2.0, 3)] * 2) @ torch.tensor([[2.0, 0, 0], [0, 0, 5.0]])
    images = ~branch_cuts.outside((inside[:, None] + steps).flatten(0, 1)).view(50, -1)
    assert (images == (steps == 0).all(1)).all()
