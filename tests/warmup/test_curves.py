"""What curve fits ask of the search: ill-conditioned optimisation, long ridges, and parts that can be exchanged."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

import torch_rgess as rg
from tests.seeds import numpy_generator, torch_generator
from tests.support import assert_evidence, assert_mean, assert_moments, sample, spheres, standard_normal, unit_mixture
from tests.warmup.started import started
from torch_rgess.mixtures.mixture import concatenate
from torch_rgess.warmup.adaptation import bent
from torch_rgess.warmup.budget import Budget
from torch_rgess.warmup.search import exchanges, optimisation, ridges, rounds, weighing
from torch_rgess.warmup.search.inverse_hessian import BFGS
from torch_rgess.warmup.search.laplace import Fits
from torch_rgess.warmup.search.maxima import Maxima
from torch_rgess.warmup.search.new_maxima import find_maxima
from torch_rgess.warmup.search.proposals import Region, RoundInputs
from torch_rgess.warmup.search.state import Search

THRIFTY = rg.Sampler(thrifty=True, gradients=False)


def test_differences_find_the_top_of_an_oblique_ridge_with_a_condition_number_of_1e12():
    sds = np.logspace(0, -6, 4)
    axes = np.linalg.qr(numpy_generator().normal(size=(4, 4)))[0] / sds
    result = sample(rg.NumpyTarget(lambda x: -np.square((x - 3) @ axes).sum() / 2), 4)
    assert_moments((result.draws - 3) @ torch.from_numpy(axes), 0.0, 1.0)
    assert_evidence(result, 2 * math.log(2 * math.pi) + np.log(sds).sum())
    assert result.converged


@pytest.mark.parametrize("sampler", [rg.Sampler(gradients=False), THRIFTY], ids=["many calls", "few calls"])
def test_a_winding_ridge_is_followed_to_its_ends_and_is_one_mode(sampler, monkeypatch):
    def scores(x):
        return torch.stack([x[..., 0] / 3, (x[..., 1] - x[..., 0].sin()) / 0.02, x[..., 2]], -1)

    monkeypatch.setattr(bent, "fit_bending", lambda z: None)
    result = sample(lambda x: standard_normal(scores(x)), 3, sampler=sampler, num_samples=40)
    assert_moments(scores(result.draws), 0.0, 1.0)
    assert_evidence(result, 1.5 * math.log(2 * math.pi) + math.log(0.06))
    assert len(result.modes) == 1
    assert result.diagnostics["rarest_mode_finds"] <= result.diagnostics["searches"]


@pytest.mark.parametrize("width, step", [(1.0, 2.0), (2.5, 2.5)], ids=["as predicted", "far steeper"])
def test_a_step_along_a_ridge_is_halved_where_it_falls_too_far(width, step):
    (density, budget, _), _ = started(standard_normal)
    x, traced = torch.zeros(1, 2), torch.tensor([True])
    fits = Fits(x, standard_normal(x), torch.tensor([width, 1.0]).diag()[None], ~traced)
    assert ridges._continued(fits, traced, density, budget)[1][:, 0].tolist() == pytest.approx([step, -step])


def two_ridges(x):
    """A long winding one, and a short one that is 100 higher."""
    a, b = x.unbind(-1)
    poor = standard_normal(torch.stack([a / 30, (b - a.sin()) / 0.02], -1))
    return torch.logaddexp(poor - 100, standard_normal(torch.stack([a / 0.5, (b - 20 - a**2) / 0.02], -1)))


def test_a_ridge_that_filled_the_room_gives_it_up_to_a_far_better_one(monkeypatch):
    monkeypatch.setattr(Budget, "max_ridge_components", 64)
    (density, budget, generator), _ = started(two_ridges)

    def with_maximum(known, place):
        ends = optimisation.maximise(density, torch.tensor([place]), BFGS(torch.eye(2)[None] / 100), budget)
        return find_maxima(density, ends, known, torch.ones(2), budget, generator)

    poor = with_maximum(None, [0.0, 0.01])
    assert poor.unfinished and not poor.superseded.any()
    both = with_maximum(poor, [0.0, 20.01])
    kept = rounds._within_room(Search(maxima=both), budget).maxima
    means = kept.mixture.means[kept.traced]
    assert not kept.unfinished and (means[:, 1] > 19).all() and means[:, 0].min() < -1.5 < 1.5 < means[:, 0].max()

    # Until then the search goes on, if most random starts have ended far down.
    level, scattered = torch.full((8,), -100.0), torch.tensor([-100.0] + [-500.0] * 7)
    searches = (Search(maxima=poor, rounds=2, searches=8, heights=heights) for heights in (level, scattered))
    assert [search.exhausted(budget) for search in searches] == [True, False]


def test_two_parts_are_exchanged_under_unequal_priors_and_across_a_shared_parameter():
    """Each mode stands 40 above a floor that slopes toward the first, so no other start leads to the second."""
    first = np.array([0.2, 0.7, 0.4, 1.5, 3.0])
    second, priors = first[[1, 0, 2, 4, 3]], [stats.uniform(0, high) for high in (1, 2, 1, 5, 50)]

    def log_likelihood(x):
        near, far = (np.square((x - mode) / 0.002).sum(-1) / 2 for mode in (first, second))
        return np.maximum(np.logaddexp(-near, -far), -40 - near / 1e4)

    init = first + 0.002 * numpy_generator().normal(size=(32, 5))
    result = sample(rg.NumpyTarget(log_likelihood, vectorize=True), prior=priors, init=init, sampler=THRIFTY)
    assert_mean(result.draws[..., 0] < 0.5, 0.5)
    assert len(result.modes) == 2


def test_exchanges_that_move_nothing_do_not_crowd_out_one_that_does():
    """Ten parameters are alike and can be swapped at will. The two parts' other order is a little lower."""
    first = torch.tensor([1.0, 5.0, 9.0, 13.0] + [0.0] * 10)
    second = first[[2, 3, 0, 1, *range(4, 14)]]
    target = spheres([0.7, 0.3], torch.stack([first, second]), [0.1, 0.1])
    (density, budget, generator), chains = started(target.log_prob, 14)
    fits = Fits(first[None], density(first[None]), torch.eye(14)[None] / 10, torch.tensor([True]))
    region = Region.of(chains, density.target, budget)
    inputs = RoundInputs(density, budget, generator, region, fits.as_maxima(density), False)
    assert exchanges.exchanged_starts(inputs, 1).x.tolist() == [second.tolist()]


def sampled_from_one_of_two_ridges(monkeypatch):
    """No optimisation may end on the second ridge, and there is no tempering."""

    def log_prob(x):
        near, far = (
            torch.stack([(a - 7) / 0.3, (b - 1 - (a - 7) ** 2) / 0.01], -1).square().sum(-1) / 2
            for a, b in (x.unbind(-1), x.flip(-1).unbind(-1))
        )
        return torch.logaddexp(-near, -far)

    def in_the_first(density, x, *others, **options):
        swapped = density.target.unconstrain(density.target.constrain(x).sort(descending=True).values)
        ends = optimisation.maximise(density, swapped.where(swapped.isfinite(), x), *others, **options)
        first = density.target.constrain(ends.x).diff()[:, 0] < 0
        return ends._replace(log_p=ends.log_p.masked_fill(~first, -torch.inf))

    monkeypatch.setattr(rounds, "maximise", in_the_first)
    monkeypatch.setattr(Budget, "tempers", lambda *_: False)
    return sample(log_prob, 2, bounds=[(0, 12), (0, 13)], sampler=rg.Sampler(symmetry=False), num_samples=20)


def test_a_ridge_that_the_optimisations_miss_is_covered_by_the_images_of_another(monkeypatch):
    result = sampled_from_one_of_two_ridges(monkeypatch)
    assert_mean(result.draws[..., 0] > result.draws[..., 1], 0.5)
    assert_evidence(result, math.log(4 * math.pi * 0.003))


def test_images_of_a_ridge_that_find_no_room_reach_the_verdict(monkeypatch):
    def without_room(inputs):
        with monkeypatch.context() as patch:
            patch.setattr(Budget, "max_ridge_components", 0)
            return exchanges.with_exchanged_ridges(inputs)

    monkeypatch.setattr(weighing, "with_exchanged_ridges", without_room)
    result = sampled_from_one_of_two_ridges(monkeypatch)
    assert not result.converged and any("end of a thin ridge" in warning for warning in result.warnings)


def test_optimisations_that_are_cut_off_are_no_finds_and_tempering_checks_them(monkeypatch):
    def cut_off(density, x, inverse, budget, *_, **options):
        return optimisation.maximise(density, x, inverse, budget, steps=1)

    monkeypatch.setattr(rounds, "maximise", cut_off)
    result = sample(lambda x: -(1 + (x - 9).square().sum(1)).sqrt(), 2, sampler=THRIFTY, num_samples=8)
    assert "temper" in [entry["stage"] for entry in result.history]
    assert result.diagnostics["rarest_mode_finds"] <= 3  # the runs of tempering


def test_an_optimisation_ends_once_its_gain_is_lost_to_rounding(monkeypatch):
    """In float32, a log-density near -10,000 moves in steps of 0.001."""
    steps = []

    def noted(*arguments, **options):
        steps.append((ends := optimisation.maximise(*arguments, **options)).usual_steps)
        return ends

    monkeypatch.setattr(rounds, "maximise", noted)
    result = sample(lambda x: standard_normal(x.float()) - 10_000, 3, num_samples=20)
    assert steps[0] < 12  # the failures in a row that would end it otherwise
    assert_moments(result.draws, 0.0, 1.0)


@pytest.mark.parametrize(("sampler", "starts"), [(THRIFTY, 256), (None, 768)])
def test_starts_that_mostly_end_far_down_buy_more_of_them_and_tempering(sampler, starts):
    """There are 24 basins of about one size, and each maximum is 30 below the one before."""
    means = torch.cat([torch.eye(12), -torch.eye(12)]) / 4 @ torch.linalg.qr(torch.randn(12, 12))[0]

    def log_prob(x):
        return (standard_normal((x[:, None] - means) / 0.002) - 30 * torch.arange(24)).amax(1)

    result = sample(log_prob, bounds=[(-1, 1)] * 12, sampler=sampler, num_samples=20)
    assert_moments((result.draws - means[0]) / 0.002, 0.0, 1.0)
    assert result.diagnostics["searches"] >= starts and "temper" in [entry["stage"] for entry in result.history]


def narrow_beside_wide(centre, sd, dtype, **options):
    def log_prob(x):
        return torch.logaddexp(standard_normal(x - centre), standard_normal((x - centre - 5) / sd) - 2 * math.log(sd))

    init = centre + torch.cat([torch.randn(62, 2), torch.full((2, 2), 5.0)])
    return sample(log_prob, init=init.to(dtype), dtype=dtype, **options)


def test_a_maximum_that_float32_cannot_resolve_is_sampled_in_float64():
    result = narrow_beside_wide(1000.0, 2e-3, torch.float32, num_samples=40)
    assert "float32" in result.diagnostics["dropped_shortcuts"]
    assert_mean(((result.draws - 1005).abs() < 0.02).all(2), 0.5)


def test_one_that_float64_cannot_resolve_is_in_doubt():
    result = narrow_beside_wide(2.0**39, 2e-3, torch.float64, num_samples=8)
    assert not result.converged and any("of the mass, is too narrow" in each for each in result.warnings)


@given(st.integers(1, 8), st.integers(0, 99))
def test_an_update_meets_the_secant_condition(dim, seed):
    generator = torch_generator(seed)
    axes = torch.eye(dim) + torch.randn(3, dim, dim, generator=generator).tril(-1)
    move, gradient = torch.randn(2, 3, dim, generator=generator)
    change, inverse = move * (0.01 + torch.rand(3, dim, generator=generator)), BFGS(axes)
    returned = inverse.update(move, change, (move * change).sum(1), gradient)
    plain_change, plain_gradient = (torch.linalg.solve(axes.mT, each[..., None]) for each in (change, gradient))
    torch.testing.assert_close(inverse.axes @ inverse.axes.mT @ plain_change, axes @ move[..., None])
    torch.testing.assert_close(returned[..., None], inverse.axes.mT @ plain_gradient)


@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), min_size=1, max_size=16))
def test_joined_ridges_are_the_connected_components_and_pool_their_finds(links):
    rows, (first, second) = torch.arange(12), torch.tensor(links).T
    mixture = concatenate([unit_mixture(1)] * 12, [1.0] * 12)
    maxima = Maxima(mixture, torch.zeros(12), rows >= 0, rows < 0, rows, rows, rows + 1, rows, None, None)
    maxima = maxima.joined(first, second)
    labels = connected_components(coo_matrix((np.ones(len(links)), (first, second)), (12, 12)), directed=False)[1]
    same = torch.from_numpy(labels[:, None] == labels)
    assert (maxima.ridge[:, None] == maxima.ridge).equal(same)
    assert maxima.finds.equal((same * rows).sum(1)) and maxima.found_in.equal(same.byte().argmax(1) + 1)
