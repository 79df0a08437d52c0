"""Mass where the mixture is too thin is found and measured."""

import dataclasses
import math

import pytest
import torch

import torch_rgess as rg
from tests.seeds import torch_generator
from tests.support import Z, sample, spheres, standard_normal, unit_mixture
from tests.warmup.started import started
from torch_rgess.diagnostics.evidence import Weights, estimate
from torch_rgess.diagnostics.running import Tally
from torch_rgess.engine.outliers import probed
from torch_rgess.findings import Doubt
from torch_rgess.kernels.exact import RegionalSlice
from torch_rgess.support.ranks import ALONE
from torch_rgess.warmup.adaptation import rounds
from torch_rgess.warmup.coverage import checked, uncovered
from torch_rgess.warmup.moves import move
from torch_rgess.warmup.tilted_walks import DEEP
from torch_rgess.warmup.undercoverage import Coverage


def test_tilted_walks_find_nothing_under_a_perfect_fit_and_a_tail_under_a_thin_one():
    run, chains = started(standard_normal)
    log_evidence = torch.tensor(math.log(2 * math.pi))
    assert Coverage(*run, unit_mixture(2), log_evidence).search(chains.x, chains.log_p).mass == 0
    thin = unit_mixture(2, 0.5)
    x = thin.sample(1024)
    undercoverage = Coverage(*run, thin, log_evidence).search(x, standard_normal(x))
    # The weight is exp(1.5 r²)/4, so it passes 100 at r² = log(400)/1.5, and the excess is 3/4 of the tail beyond.
    truth = 0.75 * 400 ** (-1 / 3)
    assert abs(undercoverage.deep - truth / (1 + truth)) < Z * undercoverage.deep_error < truth


def parabola(x):
    return standard_normal(torch.stack([x[:, 0], 100 * (x[:, 1] - x[:, 0] ** 2)], 1)) + math.log(50 / math.pi)


def along_parabola(end):
    """Gaussians that fit it up to that many sds, so that no draw of theirs has a large weight."""
    along = torch.linspace(-end, end, round(40 * end) + 1, dtype=torch.float64)
    factors = torch.diag(along.new_tensor([0.04, 0.01])).repeat(len(along), 1, 1)
    factors[:, 1, 0] = 0.08 * along
    return rg.Mixture((-(along**2) / 2).softmax(0), torch.stack([along, along**2], 1), factors @ factors.mT)


def test_few_walks_find_where_a_thin_ridge_goes_on_beyond_the_last_draw():
    (density, budget, generator), _ = started(parabola)
    mixture = along_parabola(2.2)
    coverage = Coverage(density, dataclasses.replace(budget, few_calls=True), generator, mixture, torch.tensor(0.0))
    found = [coverage.search(x := mixture.sample(2048), parabola(x)).deep for _ in range(10)]
    assert sum(mass > 0.002 for mass in found) >= 8  # of about 0.02


def test_walks_from_the_regions_of_the_last_follow_a_ridge_that_one_search_does_not():
    run, _ = started(parabola)
    mixture, t = along_parabola(2.0), torch.randn(100_000, 2, dtype=torch.float64)
    mixture = mixture.replace(df=torch.full_like(mixture.weights, 30.0))
    exact, x = torch.stack([t[:, 0], t[:, 0] ** 2 + t[:, 1] / 100], 1), mixture.sample(2048)
    coverage = Coverage(*run, mixture, torch.tensor(math.log(0.955)))
    first = coverage.search(x, parabola(x))
    once, followed = (
        float((parabola(exact) - regions.added_to(mixture, 1000).log_prob(exact) > DEEP).double().mean())
        for regions in (first, coverage.followed(first, x, parabola(x)))
    )
    assert followed < once / 2


@pytest.mark.parametrize("end, searches", [(2.5, 1), (4.5, 1), (2.5, 20)])
def test_a_cap_on_the_searches_reaches_the_verdict_only_while_they_find_outlying_mass(end, searches, monkeypatch):
    """A ridge that is covered to 2.5 sds lacks about 1% of its mass, which is too little for a doubt in itself."""
    monkeypatch.setattr("torch_rgess.warmup.undercoverage.MOST_SEARCHES", searches)
    (density, budget, generator), chains = started(parabola)
    mixture = along_parabola(end)
    chains = dataclasses.replace(chains, mixture=mixture, x=(x := mixture.sample(1024)), log_p=density(x))
    block = move(density, RegionalSlice(mixture), chains.x, chains.log_p, 4, generator)
    findings = checked(chains, block, mixture, density, budget, generator, ALONE).findings
    assert [each.kind for each in findings] == [Doubt.RIDGE_GOES_ON.name] * (end < 3 and searches == 1)


def test_walks_set_out_from_a_component_that_is_too_light_to_have_a_draw():
    target = spheres([0.99, 0.01], [[0.0, 0.0], [20.0, 0.0]], [1.0, 1.0])
    run, chains = started(target.log_prob)
    mixture = rg.Mixture([1 - 1e-6, 1e-6], [[0.0, 0.0], [17.0, 0.0]], torch.eye(2).repeat(2, 1, 1))
    regions = Coverage(*run, mixture, torch.tensor(math.log(0.99))).search(chains.x, chains.log_p)
    assert abs(regions.deep - 0.01) < Z * regions.deep_error + 2e-4  # a weight of 100 is passed only near its centre


def test_a_light_component_is_missed_only_while_a_chain_is_in_it():
    found = rg.Mixture([1 - 1e-7, 1e-7], [[0.0, 0.0], [20.0, 0.0]], torch.eye(2).repeat(2, 1, 1))
    chains = torch.randn(8, 2, dtype=torch.float64)
    assert not uncovered(unit_mixture(2), found, torch_generator(), chains).any()
    chains[3, 0] += 20
    assert uncovered(unit_mixture(2), found, torch_generator(), chains).tolist() == [False, True]


@pytest.mark.parametrize("mass", [0.2, 0.001])
def test_an_outstanding_weight_is_replaced_by_the_mass_that_is_there(mass):
    target = spheres([1 - mass, mass], [[0.0, 0.0], [7.0, 0.0]], [1.0, 0.5])
    run, chains = started(target.log_prob)
    block = move(run[0], RegionalSlice(chains.mixture), chains.x, chains.log_p, 16, run[2])
    lucky, offers = torch.tensor([7.0, 0.0]), block.offers
    offers.x[0], offers.log_p[0] = lucky, target.log_prob(lucky)
    offers.log_r[0] = offers.log_p[0] - chains.mixture.log_prob(lucky)
    population, measured = probed(chains, block, Tally(), *run, ALONE)
    assert 0.5 * mass < population.uncovered < 2 * mass
    assert any(each.doubt for each in population.findings) == (mass > 0.02)
    weights = Tally.of(block, None, measured).weights
    assert (estimate(weights).largest_share < 0.01) == (mass < 0.02)
    assert weights.largest.equal(Weights.of(offers.log_r).largest) and weights.largest[0] == offers.log_r[0]


def test_a_ridge_under_one_component_traps_its_chains_and_the_verdict_says_so(monkeypatch):
    def banana(x):
        return -x[:, 0].square() / 18 - (x[:, 1] - x[:, 0].square()).square() / 0.02

    monkeypatch.setattr("torch_rgess.warmup.adaptation.bent.fit_bending", lambda z: None)
    monkeypatch.setattr(
        rounds, "_with_lost_modes", lambda chains, *_: dataclasses.replace(chains, mixture=chains.mixture.collapsed())
    )
    result = sample(banana, 2, sampler=rg.Sampler(components=1, gradients=False), num_samples=200)
    assert not result.converged and any("The chains disagree" in each for each in result.warnings)
